#ifndef NOTATION_H
#define NOTATION_H

/* Roman numerals reach no further. */
#define LARGEST_NUMBER 3999

/* Prints a number from 1 to LARGEST_NUMBER, without a newline. */
typedef void notation(int number);

#endif
