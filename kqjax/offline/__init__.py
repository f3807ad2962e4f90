"""From a log to a controller and a verdict, through a kernel model of the log."""
