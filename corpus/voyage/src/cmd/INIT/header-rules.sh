#!/bin/sh
# Usage: header-rules LIBRARY LIBRARY.req HEADER...
# Prints the rules for a library's installed headers, which "bind" reads from lib/mam.
# A header must come after those of the same library that it includes.
set -e
library=$1
link_list=$2
shift 2

echo 'setv INCLUDE_AST %{INSTALLROOT}/include/ast'
echo "make _hdrdeps_lib${library}_ virtual"
# Brings in the rules for the headers of the libraries that this one needs.
sed -e "/-l$library\$/d" -e 's/^ */	bind /' "$link_list"
for header
do
	echo "	make %{INCLUDE_AST}/${header##*/}"
	sed -n 's|^#include "\(.*\)"$|		prev %{INCLUDE_AST}/\1|p' "$header"
	echo '	done'
done
echo 'done'
