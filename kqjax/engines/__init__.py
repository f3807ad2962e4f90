"""Where seeds run: devices, host processes and several hosts, and what memory they need."""
