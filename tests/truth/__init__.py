"""True values from mpmath, and the errors of ncjax against them."""
