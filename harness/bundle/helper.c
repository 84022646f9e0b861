/*
 * This program does for the script `run` what sh cannot do: timeouts, process groups, signals, exact
 * modification times, and text that may contain any byte. It is C90 with POSIX, and `run` compiles it.
 */

#if defined(__STRICT_ANSI__) && !defined(_XOPEN_SOURCE)
#define _XOPEN_SOURCE 700
#endif

#include <sys/types.h>
#include <sys/stat.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>
#ifdef __linux__
#include <sys/prctl.h>
#endif

#define MAX_OUTPUT_BYTES (4L << 20)
#define MAX_KILOBYTES (2304L << 10)
#define LONGEST_PATH 8192
#define DIGITS "0123456789"

extern char **environ;

typedef struct {
	char *bytes;
	size_t length;
} Text;

static void fail(const char *subject)
{
	perror(subject);
	exit(2);
}

static void *checked(void *pointer, const char *subject)
{
	if (!pointer)
		fail(subject);
	return pointer;
}

/* Returns the content of a file. A NUL follows the text, and is not counted in its length. */
static Text read_file(const char *name)
{
	FILE *file = checked(fopen(name, "rb"), name);
	size_t room = 2048;
	Text text = {NULL, 0};
	do {
		text.bytes = checked(realloc(text.bytes, (room *= 2) + 1), name);
		text.length += fread(text.bytes + text.length, 1, room - text.length, file);
	} while (text.length == room && room < 256L << 20);
	text.bytes[text.length] = 0;
	fclose(file);
	return text;
}

/* Removes and returns the start of `rest`, up to and including the next byte `end`. */
static Text take(Text *rest, int end)
{
	char *found = memchr(rest->bytes, end, rest->length);
	Text first = *rest;
	if (found)
		first.length = found + 1 - rest->bytes;
	rest->bytes += first.length;
	rest->length -= first.length;
	return first;
}

/* ---- Modification times (mtimes) ---- */

static int set_age(const char *path, long seconds, long nanoseconds, int of_link)
{
/* Test for UTIME_NOW, because macOS 10.10 to 10.12 define the AT_ flags but lack utimensat. */
#ifdef UTIME_NOW
	struct timespec times[2];
	times[0].tv_sec = seconds;
	times[0].tv_nsec = nanoseconds;
	times[1] = times[0];
	return utimensat(AT_FDCWD, path, times, of_link ? AT_SYMLINK_NOFOLLOW : 0);
#else
	struct timeval times[2];
	times[0].tv_sec = seconds;
	times[0].tv_usec = nanoseconds / 1000;
	times[1] = times[0];
	return of_link ? 0 : utimes(path, times);
#endif
}

/* age FILE SECONDS NANOSECONDS: sets the mtime. Fails if the file system does not store that fraction. */
static int age(char **word)
{
	struct stat file;
	long kept = 0;
	if (set_age(word[0], atol(word[1]), atol(word[2]), 0) || stat(word[0], &file))
		fail(word[0]);
#if defined(__APPLE__) && (!defined(_POSIX_C_SOURCE) || defined(_DARWIN_C_SOURCE))
	kept = file.st_mtimespec.tv_nsec;
#elif defined(__APPLE__)
	kept = file.st_mtimensec;
#elif defined(st_mtime)
	kept = file.st_mtim.tv_nsec;
#endif
	return kept != atol(word[2]);
}

/*
 * absorb FOLDER SINCE SECONDS: sets the mtime to SECONDS for every file in FOLDER that was written
 * between the real time SINCE and now.
 */
static void absorb(char *path, long since, long seconds)
{
	size_t length = strlen(path);
	struct dirent *entry;
	struct stat file;
	DIR *folder;
	if (lstat(path, &file))
		return;
	if (file.st_mtime >= since - 5 && file.st_mtime < time(NULL) + 5)
		set_age(path, seconds, 0, S_ISLNK(file.st_mode));
	if (!S_ISDIR(file.st_mode) || !(folder = opendir(path)))
		return;
	while ((entry = readdir(folder)) != NULL) {
		const char *name = entry->d_name;
		if (strcmp(name, ".") && strcmp(name, "..") && length + strlen(name) + 2 < LONGEST_PATH) {
			sprintf(path + length, "/%s", name);
			absorb(path, since, seconds);
		}
	}
	closedir(folder);
}

/* ---- Text. In a pattern, the bytes 0 0 stand for any text, and 0 1 for a NUL. ---- */

/*
 * repeat COUNT PART...: prints the parts COUNT times. A part is =TEXT, or n for the number of the
 * round, or bytes in hexadecimal.
 */
static int repeat(char **word)
{
	long round, count = atol(word[0]);
	unsigned byte;
	char **part, *digits;
	for (round = 1; round <= count; round++)
		for (part = word + 1; *part; part++)
			if (**part == '=')
				fputs(*part + 1, stdout);
			else if (**part == 'n')
				printf("%ld", round);
			else
				for (digits = *part; sscanf(digits, "%2x", &byte) == 1; digits += 2)
					putchar(byte);
	return 0;
}

/* Returns whether `pattern` matches all of `text`, or any part of it if `is_open` is set. */
static int matches(Text pattern, Text text, int is_open)
{
	size_t p = 0, t = 0, p_again = 0, t_again = 0;
	int can_retry = is_open;
	for (;;) {
		int is_escape = p < pattern.length && !pattern.bytes[p];
		if (is_escape && !pattern.bytes[p + 1]) {
			p_again = p += 2;
			t_again = t;
			can_retry = 1;
		} else if (p == pattern.length && (is_open || t == text.length)) {
			return 1;
		} else if (p < pattern.length && t < text.length && pattern.bytes[p] == text.bytes[t]) {
			p += 1 + is_escape;
			t++;
		} else if (can_retry && t_again < text.length) {
			p = p_again;
			t = ++t_again;
		} else {
			return 0;
		}
	}
}

static int compare(const void *one, const void *other)
{
	const Text *a = one, *b = other;
	int order = memcmp(a->bytes, b->bytes, a->length < b->length ? a->length : b->length);
	return order ? order : (a->length > b->length) - (a->length < b->length);
}

/* Splits `text` into an array of lines, which ends with an element of length 0. */
static Text *lines_of(Text text, int is_sorted)
{
	Text rest = text, *lines;
	size_t count = 0, index;
	while (take(&rest, '\n').length)
		count++;
	lines = checked(malloc((count + 1) * sizeof *lines), "malloc");
	for (index = 0; index <= count; index++)
		lines[index] = take(&text, '\n');
	if (is_sorted)
		qsort(lines, count, sizeof *lines, compare);
	return lines;
}

/*
 * Assigns a line to `pattern`: a free line, or else one whose owner (the pattern that it is assigned
 * to) can move to another line. This is the usual search for an augmenting path in a bipartite
 * matching. `tried_in` ensures that each line is tried only once in each `search`.
 */
static int assign(Text *pattern, Text *lines, Text **owners, size_t *tried_in, size_t search)
{
	size_t index;
	for (index = 0; lines[index].length; index++)
		if (!owners[index] && matches(*pattern, lines[index], 0)) {
			owners[index] = pattern;
			return 1;
		}
	for (index = 0; lines[index].length; index++) {
		if (tried_in[index] == search || !matches(*pattern, lines[index], 0))
			continue;
		tried_in[index] = search;
		if (assign(owners[index], lines, owners, tried_in, search)) {
			owners[index] = pattern;
			return 1;
		}
	}
	return 0;
}

/* Returns whether the `count` lines and the patterns can be paired one to one, so that all match. */
static int match_in_any_order(Text *patterns, Text *lines, size_t count)
{
	Text **owners = checked(malloc((count + 1) * sizeof *owners), "malloc");
	size_t *tried_in = checked(calloc(count + 1, sizeof *tried_in), "calloc"), index;
	for (index = 0; index < count; index++)
		owners[index] = NULL;
	for (index = 0; patterns[index].length; index++)
		if (!assign(patterns + index, lines, owners, tried_in, index + 1))
			return 0;
	return index == count;
}

/*
 * match in-order|any-order PATTERN FILE: compares two files line by line, and fails if they differ.
 * Prints the lines of FILE in the order in which they were compared.
 */
static int match(char **word)
{
	int is_sorted = !strcmp(word[0], "any-order"), differs = 0;
	Text *patterns = lines_of(read_file(word[1]), is_sorted), *wanted = patterns;
	Text *lines = lines_of(read_file(word[2]), is_sorted), *line;
	for (line = lines; line->length; line++) {
		fwrite(line->bytes, 1, line->length, stdout);
		differs = differs || !wanted->length || !matches(*wanted++, *line, 0);
	}
	if (!differs && !wanted->length)
		return 0;
	return !is_sorted || !match_in_any_order(patterns, lines, line - lines);
}

/* Returns whether `text` matches a pinned value, with the wildcards {{any}}, {{number}} and {{word}}. */
static int like(const char *pattern, const char *text)
{
	size_t length = 1, longest;
	if (!strncmp(pattern, "{{any}}", 7)) {
		length = 0;
		longest = strlen(text);
	} else if (!strncmp(pattern, "{{number}}", 10)) {
		longest = strspn(text, DIGITS);
	} else if (!strncmp(pattern, "{{word}}", 8)) {
		longest = strspn(text, DIGITS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ");
	} else {
		return *pattern == *text && (!*text || like(pattern + 1, text + 1));
	}
	for (; length <= longest; length++)
		if (like(strchr(pattern, '}') + 2, text + length))
			return 1;
	return 0;
}

/* find PATTERN FILE: searches each line of FILE, or the whole file if the pattern contains a newline. */
static int find(char **word)
{
	Text pattern = read_file(word[0]), text = read_file(word[1]), line;
	if (memchr(pattern.bytes, '\n', pattern.length))
		return !matches(pattern, text, 1);
	do {
		line = take(&text, '\n');
		if (matches(pattern, line, 1))
			return 0;
	} while (line.length);
	return 1;
}

/* replace FILE [OLD NEW]...: prints FILE with each OLD replaced by its NEW. */
static int replace(char **word)
{
	Text text = read_file(word[0]);
	char *at = text.bytes, **pair;
	while (at < text.bytes + text.length) {
		for (pair = word + 1; *pair && strncmp(at, *pair, strlen(*pair)); pair += 2)
			continue;
		if (*pair) {
			fputs(pair[1], stdout);
			at += strlen(*pair);
		} else {
			putchar(*at++);
		}
	}
	return 0;
}

/*
 * show fact|text|pattern FILE: prints FILE escaped as ASCII, and shortened if it is long. With `fact`,
 * the result is a single line, and the command fails if it had to shorten that line.
 */
static int show(char **word)
{
	Text text = read_file(word[1]);
	int is_fact = *word[0] == 'f', is_cut = is_fact && text.length > 300;
	size_t at, column = 0, lines = 0;
	for (at = 0; at < (is_cut ? 100 : text.length) && lines < 80; at++) {
		int byte = (unsigned char)text.bytes[at];
		if (*word[0] == 'p' && !byte && !text.bytes[++at]) {
			fputs("{{any}}", stdout);
		} else if (byte == '\n' && !is_fact) {
			puts(column > 400 ? " ..." : "");
			column = 0;
			lines++;
		} else if (column++ < 400) {
			printf(byte < ' ' || byte > '~' ? "\\x%02x" : "%c", byte);
		}
	}
	if (!is_fact && (column || at < text.length))
		puts(column ? "{{noeol}}" : "...");
	return is_cut;
}

/* ---- Runs ---- */

static const struct {
	int number;
	const char *name;
} signals[] = {
	{SIGINT, "INT"}, {SIGTERM, "TERM"}, {SIGHUP, "HUP"}, {SIGQUIT, "QUIT"}, {SIGPIPE, "PIPE"},
	{SIGABRT, "ABRT"}, {SIGALRM, "ALRM"}, {SIGBUS, "BUS"}, {SIGFPE, "FPE"}, {SIGILL, "ILL"},
	{SIGKILL, "KILL"}, {SIGSEGV, "SEGV"}, {SIGSYS, "SYS"}, {SIGTRAP, "TRAP"}, {SIGUSR1, "USR1"},
	{SIGUSR2, "USR2"}, {SIGXCPU, "XCPU"}, {SIGXFSZ, "XFSZ"}, {0, NULL}
};
/*
 * The first INTERRUPTIONS entries of `signals` interrupt this program. A child process gets the
 * default action for those signals and for the next entry, SIGPIPE.
 */
#define INTERRUPTIONS 4

static volatile sig_atomic_t interruption;

static void note_interruption(int number)
{
	interruption = number;
}

/*
 * Reads an environment from a file of NUL-terminated entries. A later entry replaces an earlier one
 * with the same name, and an entry without = removes the variable.
 */
static char **environment_from(const char *name)
{
	Text rest = read_file(name);
	char **all = checked(calloc(rest.length + 1, sizeof *all), name);
	size_t count = 0, index;
	while (rest.length) {
		char *entry = take(&rest, 0).bytes;
		size_t length = strcspn(entry, "=");
		for (index = 0; index < count; index++)
			if (!strncmp(all[index], entry, length) && all[index][length] == '=')
				all[index] = all[--count];
		if (entry[length])
			all[count++] = entry;
	}
	all[count] = NULL;
	return all;
}

/*
 * Starts a program in a new process group, and sets `streams` to the pipes of its standard output and
 * standard error. `word` holds the working folder, the path of the program, and then its whole argv.
 */
static pid_t start(char **word, struct pollfd streams[2])
{
	int pipes[2][2], index;
	sigset_t none;
	pid_t child = pipe(pipes[0]) || pipe(pipes[1]) ? -1 : fork();
	if (child < 0)
		fail("cannot start a process");
	setpgid(child, 0);
	for (index = 0; index < 2; index++) {
		if (!child)
			dup2(pipes[index][1], index + 1);
		close(pipes[index][1]);
		streams[index].fd = pipes[index][0];
		streams[index].events = POLLIN;
		fcntl(streams[index].fd, F_SETFL, O_NONBLOCK);
	}
	if (child)
		return child;
	environ = environment_from("environment");
	for (index = 0; index <= INTERRUPTIONS; index++)
		signal(signals[index].number, SIG_DFL);
	sigemptyset(&none);
	sigprocmask(SIG_SETMASK, &none, NULL);
	for (index = 3; index < 256; index++)
		close(index);
	if (!chdir(word[0]))
		execv(word[1], word + 2);
	perror(word[1]);
	_exit(126);
	return 0;
}

/* Copies the available bytes from `stream` to `file`. Returns whether `file` exceeds the output limit. */
static int copy_available(struct pollfd *stream, FILE *file)
{
	static char buffer[65536];
	long count = -1;
	while (stream->fd >= 0 && ftell(file) <= MAX_OUTPUT_BYTES && (count = read(stream->fd, buffer, sizeof buffer)) > 0)
		fwrite(buffer, 1, count, file);
	if (count == 0) {
		close(stream->fd);
		stream->fd = -1;
	}
	return ftell(file) > MAX_OUTPUT_BYTES;
}

/* Returns the resident memory of all processes in `group`, or 0 if ps cannot report it. */
static double kilobytes_of(pid_t group)
{
	FILE *listing = popen("ps -A -o pgid= -o rss= 2>/dev/null", "r");
	double sum = 0, size;
	char line[200], unit;
	long other;
	while (listing && fgets(line, sizeof line, listing))
		if (sscanf(line, "%ld %lf%c", &other, &size, &unit) == 3 && other == group)
			sum += size * (unit == 'g' ? 1048576 : unit == 'm' ? 1024 : 1);
	if (listing)
		pclose(listing);
	return sum;
}

static double now(void)
{
	struct timeval time;
	gettimeofday(&time, NULL);
	return time.tv_sec + time.tv_usec / 1e6;
}

/*
 * Returns whether any process of `group` has outlived the group's leader. Such processes are stopped,
 * so that they change no more files.
 */
static int has_survivors(pid_t group)
{
#ifdef PR_SET_CHILD_SUBREAPER
	int naps = 0;
#else
	/* A zombie counts as a member of the group, so give init up to a second to reap it. */
	int naps = 100;
#endif
	kill(-group, SIGSTOP);
	while (waitpid(-group, NULL, WNOHANG) > 0)
		continue;
	while (naps-- && !kill(-group, 0))
		poll(NULL, 0, 10);
	return !kill(-group, 0);
}

/* Cuts `line` at its last ": " and returns the text after it, whose `bytes` is NULL if there is none. */
static Text after_last_colon(Text *line)
{
	Text after = {NULL, 0};
	size_t at;
	for (at = line->length; at >= 2 && !after.bytes; at--)
		if (!memcmp(line->bytes + at - 2, ": ", 2)) {
			after.bytes = line->bytes + at;
			after.length = line->length - at;
			line->length = at - 2;
		}
	return after;
}

/*
 * Returns the rule that a trace header names: # FILE: FIRST-LAST: make RULE
 * For any other line, `bytes` of the result is NULL.
 */
static Text traced_rule(Text line)
{
	Text none = {NULL, 0}, rule, numbers;
	size_t first, last;
	if (line.length < 2 || memcmp(line.bytes, "# ", 2))
		return none;
	take(&line, ' ');
	line.length -= line.length && line.bytes[line.length - 1] == '\n';
	rule = after_last_colon(&line);
	numbers = after_last_colon(&line);
	if (!numbers.bytes)
		return none;
	first = strspn(numbers.bytes, DIGITS);
	last = strspn(numbers.bytes + first + 1, DIGITS);
	if (!first || numbers.bytes[first] != '-' || !last || first + 1 + last != numbers.length)
		return none;
	if (!strncmp(rule.bytes, "make ", 5))
		take(&rule, ' ');
	return rule;
}

/*
 * Reads the file `stderr`. Writes the rules that its trace headers name to the file `actions`, and its
 * diagnostics to the file `diagnostics`.
 */
static void sort_out_stderr(void)
{
	FILE *actions = checked(fopen("actions", "w"), "actions");
	FILE *diagnostics = checked(fopen("diagnostics", "w"), "diagnostics");
	Text rest = read_file("stderr"), line;
	while ((line = take(&rest, '\n')).length) {
		char *first = line.bytes + strspn(line.bytes, " \t\r\f");
		Text rule = traced_rule(line);
		if (first < rest.bytes && *first != '\n' && *first != '+' && *first != '#')
			fwrite(line.bytes, 1, line.length, diagnostics);
		if (rule.bytes) {
			fwrite(rule.bytes, 1, rule.length, actions);
			putc('\n', actions);
		}
	}
	if (fclose(actions) || fclose(diagnostics))
		fail("actions");
}

/*
 * Returns whether the file may contain the report of a sanitizer or of valgrind. This quick test saves
 * the script from running awk after nearly every run.
 */
static int is_suspect(const char *name)
{
	Text text = read_file(name);
	char *part;
	for (part = text.bytes; part < text.bytes + text.length; part += strlen(part) + 1)
		if (strstr(part, "Sanitizer") || strstr(part, ": runtime error: ") || strstr(part, "==    at 0x"))
			return 1;
	return 0;
}

/*
 * run SECONDS SIGNAL WHOM CUE FOLDER PROGRAM ARGUMENT...: runs PROGRAM in FOLDER with a timeout, and
 * saves its output in the files `stdout` and `stderr`. Unless SIGNAL is empty, it is sent to WHOM
 * (`process` or `group`) as soon as the file CUE exists. Prints three lines: how the run ended,
 * whether processes outlived it, and whether its output may contain the report of a sanitizer.
 */
static int run(char **word)
{
	FILE *out = checked(fopen("stdout", "w"), "stdout"), *err = checked(fopen("stderr", "w"), "stderr");
	struct pollfd streams[2];
	const char *end = NULL;
	double awake = 0, weighed = 0, last = now(), gap;
	int status = 0, cue = 0, naps = 0, index, has_ended = 0, outlived;
	pid_t child;
	for (index = 0; index < INTERRUPTIONS; index++) {
		if (signal(signals[index].number, note_interruption) == SIG_IGN)
			signal(signals[index].number, SIG_IGN);
		if (!strcmp(word[1], signals[index].name))
			cue = signals[index].number;
	}
	signal(SIGCHLD, SIG_DFL);
#ifdef PR_SET_CHILD_SUBREAPER
	prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0);
#endif
	child = start(word + 4, streams);
	/* Wait for the process to exit and not for its pipes to close, because a child may keep them open. */
	while (!end && !has_ended && !interruption) {
		int is_open = streams[0].fd >= 0 || streams[1].fd >= 0;
		poll(streams, 2, is_open && !cue ? 10 : naps++ > 200);
		has_ended = waitpid(child, &status, WNOHANG) == child;
		/* A gap of a second or more means that we were suspended. It does not count towards the timeout. */
		gap = now() - last;
		last += gap;
		awake += gap < 1 ? gap : 0;
		if (copy_available(streams, out) || copy_available(streams + 1, err))
			end = "stopped for too much output";
		else if (!has_ended && awake > atof(word[0]))
			end = "timed out";
		else if (awake > weighed + 0.2 && (weighed = awake, kilobytes_of(child) > MAX_KILOBYTES))
			end = "stopped for too much memory";
		else if (cue && !has_ended && !access(word[3], F_OK))
			cue = kill(strcmp(word[2], "group") ? child : -child, cue) ? cue : 0;
	}
	outlived = has_ended && has_survivors(child);
	kill(-child, SIGKILL);
	if (!has_ended && !kill(child, SIGKILL))
		waitpid(child, NULL, 0);
	while (waitpid(-child, NULL, 0) > 0 || errno == EINTR)
		continue;
	if (interruption) {
		signal(interruption, SIG_DFL);
		raise(interruption);
	}
	if (ferror(out) || ferror(err) || fclose(out) || fclose(err))
		fail("cannot save the output");
	sort_out_stderr();
	for (index = 0; signals[index].name && signals[index].number != WTERMSIG(status); index++)
		continue;
	if (end)
		puts(end);
	else if (WIFEXITED(status))
		printf("%d\n", WEXITSTATUS(status));
	else if (signals[index].name)
		printf("killed by SIG%s\n", signals[index].name);
	else
		printf("killed by signal %d\n", WTERMSIG(status));
	puts(outlived ? "outlived" : "");
	puts(is_suspect("stderr") || is_suspect("stdout") ? "suspect" : "");
	return 0;
}

/*
 * become STUB ARGUMENT...: executes the script that the symbolic link HELPER.link points to. The #! line
 * of STUB names this command, so the script starts by its own path and without a shell in between.
 */
static int become(const char *helper, char **word)
{
	static char link[LONGEST_PATH], script[LONGEST_PATH];
	sprintf(link, "%.8000s.link", helper);
	if (readlink(link, script, sizeof script - 1) < 0)
		fail(link);
	word[0] = script;
	execvp(script, word);
	perror(script);
	return 126;
}

int main(int count, char **word)
{
	static char path[LONGEST_PATH];
	const char *command = count > 1 ? word[1] : "";
	int status = 2;
	word += 2;
	if (!strcmp(command, "now"))
		status = printf("%ld\n", (long)time(NULL)) < 0;
	else if (!strcmp(command, "weigh"))
		status = kilobytes_of(getpgrp()) <= 0;
	else if (!strcmp(command, "absorb"))
		absorb(strncat(path, word[0], sizeof path - 1), atol(word[1]), atol(word[2])), status = 0;
	else if (!strcmp(command, "age"))
		status = age(word);
	else if (!strcmp(command, "repeat"))
		status = repeat(word);
	else if (!strcmp(command, "match"))
		status = match(word);
	else if (!strcmp(command, "like"))
		status = !like(word[0], word[1]);
	else if (!strcmp(command, "find"))
		status = find(word);
	else if (!strcmp(command, "replace"))
		status = replace(word);
	else if (!strcmp(command, "show"))
		status = show(word);
	else if (!strcmp(command, "run"))
		status = run(word);
	else if (!strcmp(command, "become"))
		status = become(word[-2], word);
	if (fflush(stdout) || ferror(stdout))
		fail("cannot write");
	return status;
}
