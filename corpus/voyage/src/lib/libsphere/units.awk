# Turns a table of lengths into a header.
BEGIN { print "#ifndef UNITS_H"; print "#define UNITS_H" }
/^[a-z]/ { printf "#define %s %.1f\n", toupper($1), $2 }
END { print "#endif" }
