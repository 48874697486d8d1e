from ncjax.cli import main

raise SystemExit(main())
