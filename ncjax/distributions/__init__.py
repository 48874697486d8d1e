"""The laws, one to a file. Import them from `ncjax`."""
