"""From other people's files, and the options that go with them, to a scan."""
