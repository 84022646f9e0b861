#!/bin/sh
# Usage: link-list LIBRARY [NEEDED]...
# Prints LIBRARY.req, from which "bind" learns what must follow the library in a link.
for library
do
	printf ' -l%s\n' "$library"
done
