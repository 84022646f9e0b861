#ifndef ARITHMETIC_H
#define ARITHMETIC_H

double factorial(double n);
double greatest_common_divisor(double x, double y);

#endif
