# Turns the table of operators into C: a function for each, and a list of them all.

BEGIN {
	print "#include <math.h>"
	print "#include \"arithmetic.h\""
	print "#include \"operator.h\""
}

/^#/ || NF == 0 { next }

NF < 3 || ($2 != 1 && $2 != 2) {
	print FILENAME ":" NR ": expected NAME, 1 or 2, and VALUE" | "cat >&2"
	exit 1
}

{
	value = $0
	sub(/^[^ ]+ +[12] +/, "", value)
	printf "\nstatic double apply_%d(const double *operands)\n{\n", NR
	printf "\tdouble x = operands[0]%s;\n", ($2 == 2 ? ", y = operands[1]" : "")
	printf "\treturn %s;\n}\n", value
	list = list sprintf("\t{\"%s\", %d, apply_%d},\n", $1, $2, NR)
}

END { printf "\nconst struct operator operators[] = {\n%s\t{0, 0, 0}\n};\n", list }
