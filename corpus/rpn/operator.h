#ifndef OPERATOR_H
#define OPERATOR_H

struct operator {
	const char *name;
	int operand_count;
	double (*apply)(const double *operands);
};

/* Ends with a null name. */
extern const struct operator operators[];

#endif
