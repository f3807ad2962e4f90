"""What kqjax is measured against."""
