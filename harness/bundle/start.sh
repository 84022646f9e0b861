#!/bin/sh
# Judges an implementation of MAM. Written by mamtest bundle: see README, and do not edit.
#
# This file defines functions, and ends with the main program. The file `cases` calls the functions,
# so shellcheck takes many of them, and some variables, to be unused. Each `A && B || C` is
# deliberate: C runs if either A or B fails.
# shellcheck disable=SC2317,SC2034,SC2015

usage='usage: sh run [--quiet] [--timeout=SECONDS] EXE [FILTER]...'
newline='
'
tab='	'
LC_ALL=C
export LC_ALL
unset CDPATH IFS

give_up() {
	printf 'run: %s\n' "$*" >&2
	exit 2
}

remove_tree() {
	rm -rf "$@" 2>/dev/null || { chmod -R u+rwx "$@" 2>/dev/null; rm -rf "$@"; }
}

# Kills the processes that have escaped from the process group of their run. They are recognized by
# the HOME in their environment, which only Linux shows, in /proc.
kill_strays() {
	for round in 1 2 3 4 5; do
		strays=$(grep -lF "HOME=$work/" /proc/[0-9]*/environ 2>/dev/null)
		[ -n "$strays" ] || return 0
		for stray in $strays; do
			stray=${stray#/proc/}
			kill -s KILL "${stray%/*}" 2>/dev/null
		done
	done
}

leave() {
	cd / && [ -n "$work" ] && kill_strays
	[ -z "$work" ] || remove_tree "$work"
	work=
}

# Creates the temporary folder $work and changes to it. Its path must need no quoting and be short
# enough for a #! line, and its file system must allow programs to be executed.
enter_work_folder() {
	for top in "${TMPDIR:-/tmp}" /tmp /var/tmp; do
		top=$(cd -P -- "$top" 2>/dev/null && pwd -P) || continue
		case $top in *[!A-Za-z0-9/._+,@-]*) continue ;; esac
		[ ${#top} -le 80 ] || continue
		folder=${top%/}/mamtest-$$
		for folder in "$folder" "$folder-1" "$folder-2" ''; do
			[ -n "$folder" ] && mkdir -m 700 "$folder" 2>/dev/null && work=$folder && break
		done
		[ -n "$work" ] || continue
		echo '#!/bin/sh' >"$work/trial" && chmod +x "$work/trial" && "$work/trial" 2>/dev/null && cd "$work" && return
		remove_tree "$work"
		work=
	done
	give_up 'no temporary folder can be used: set TMPDIR'
}

compile_helper() {
	helper=$work/helper
	cp "$here/helper.c" . || exit 2
	for compiler in "${CC:-cc}" gcc clang tcc c99; do
		# $compiler is not quoted, because CC may contain options.
		# shellcheck disable=SC2086
		TMPDIR=$work $compiler -o helper helper.c >>compiler.log 2>&1 && started=$("$helper" now) && return
	done
	give_up "cannot compile helper.c; set CC to a C compiler$newline$(cat compiler.log)"
}

is_script() {
	[ -r "$program" ] || return
	case $(od -An -b -N 256 <"$program") in *000*) false ;; esac
}

# Gives up if the #! line of the implementation is unusable. Otherwise every case would fail
# without showing the cause.
check_interpreter() {
	IFS= read -r first_line <"$program"
	case $first_line in '#!'*) ;; *) return ;; esac
	read -r interpreter rest <<-END
		${first_line#??}
	END
	case $interpreter in *"$(printf '\r')") give_up "cannot run $program: its first line ends in CRLF: save it with LF" ;; esac
	[ -e "${interpreter:-/}" ] || give_up "cannot run $program: $interpreter does not exist"
}

# Gives up if the implementation cannot be executed at all.
check_start() {
	true >environment && "$helper" run 1 '' '' '' "$work" "$work/bin/mamake" mamake -V </dev/null >ending || exit 2
	read -r end <ending
	read -r first_line <stderr
	case $end,$first_line in "126,$work/bin/mamake: "*) give_up "cannot run $program: ${first_line#*: }" ;; esac
}

# Makes the implementation available as $work/bin/mamake. A script must be started by its own path
# and without a shell in between, so for a script that file is a stub that runs `helper become`.
install_implementation() {
	mkdir bin || exit 2
	# Cases get the user's PATH, without its relative folders.
	users_path=
	rest=$PATH:
	while [ -n "$rest" ]; do
		case $rest in /*) users_path=$users_path:${rest%%:*} ;; esac
		rest=${rest#*:}
	done
	if is_script; then
		check_interpreter
		ln -s "$program" "$helper.link" &&
			printf '#!%s become\n' "$helper" >bin/mamake && chmod +x bin/mamake || exit 2
		own_name=$program
		other_folders=$users_path:/usr/bin:/bin
	else
		ln -s "$program" bin/mamake || exit 2
		check_start
		own_name=mamake
		other_folders=:/usr/bin:/bin$users_path
	fi
}

# Adds to $chosen the numbers of the cases that the filter $1 matches, as in `mamtest run`.
choose() {
	by_id='' by_deviation='' by_text='' number=0
	while IFS=$tab read -r id clauses deviations; do
		number=$((number + 1))
		[ "$id" != "$1" ] || by_id=" $number"
		case " $deviations " in *" $1 "*) by_deviation="$by_deviation $number" ;; esac
		# The second $1 is not quoted, because the filter may be a pattern.
		# shellcheck disable=SC2254
		case $id in
		*"$1"* | $1) by_text="$by_text $number" ;;
		*) case " $clauses " in *" $1 "*) by_text="$by_text $number" ;; esac ;;
		esac
	done <"$here/index"
	[ -n "$by_deviation$by_text" ] || give_up "no case matches '$1'"
	chosen=$chosen${by_id:-${by_deviation:-$by_text}}
}
