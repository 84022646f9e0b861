#!/bin/sh
# Usage: mamprobe RESULTS COMPILER [OPTION]...
# Tries the compiler and ar, and writes what they accept to RESULTS as setv commands.
set -e
results=$1
shift

trial=$results.trial
rm -rf "$trial"
mkdir -p "$trial"
echo 'int main(void) { return 0; }' > "$trial/empty.c"

if ! "$@" -c -o "$trial/empty.o" "$trial/empty.c"
then
	echo "mamprobe: $1 cannot compile an empty program" >&2
	exit 1
fi

warnings=
if "$@" -Wall -c -o "$trial/warned.o" "$trial/empty.c" 2> /dev/null
then
	warnings=-Wall
fi

# D keeps dates and owners out of an archive.
ar_keys=rc
if ar rcD "$trial/empty.a" "$trial/empty.o" 2> /dev/null
then
	ar_keys=rcD
fi

rm -rf "$trial"
printf 'setv %s %s\n' probed_warnings "$warnings" probed_ar_keys "$ar_keys" > "$results.new"
mv -f "$results.new" "$results"
