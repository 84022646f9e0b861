/* Prints the words in lines of at most `width` columns. A longer word has a line of its own. */
void fill(char **words, unsigned long width);
