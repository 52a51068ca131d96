"""Private: the server and the page of `hmt view`."""
