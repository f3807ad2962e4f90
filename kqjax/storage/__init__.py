"""Every format that kqjax writes, with its version and its migrations."""
