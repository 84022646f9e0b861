
# ---- The files and the steps of a case. File names are relative to the case's folder, $root. ----

new_sandbox() {
	sandboxes=$((sandboxes + 1))
	# These names begin like those that `mamtest run` uses, because a pin may contain that prefix.
	root=$work/mamtest-root$sandboxes temporary=$work/mamtest-tmp$sandboxes
	search_path=$work/bin:$root/bin$other_folders
	working_folder=$root given=$newline has_changed='' signal='' whom='' cue=''
	# Modification times come from a simulated clock. It starts a day ago, and advances by two
	# seconds for each step.
	epoch=$((started - 86400))
	clock=$((epoch + 2))
	strict="setv MAMAKE_STRICT $level"
	[ "$level" != 0 ] || strict='note level 0'
	mkdir "$root" "$temporary" || exit 2
	# Without the quotes, a comma would end the path.
	log="log_path='$work/sanitizer'"
	printf '%s\000' "PATH=$search_path" "HOME=$temporary.home" "TMPDIR=$temporary" LC_ALL=C MallocNanoZone=0 \
		"INSTALLROOT=$root/install" "PACKAGEROOT=$root/package" "MAMTEST_PROGRAM=$program" \
		"ASAN_OPTIONS=:${ASAN_OPTIONS-}:$log" "LSAN_OPTIONS=:${LSAN_OPTIONS-}:$log" \
		"MSAN_OPTIONS=:${MSAN_OPTIONS-}:$log" "TSAN_OPTIONS=:${TSAN_OPTIONS-}:$log" \
		"UBSAN_OPTIONS=halt_on_error=1:abort_on_error=1:print_stacktrace=1:${UBSAN_OPTIONS-}:$log" \
		${LLVM_PROFILE_FILE+"LLVM_PROFILE_FILE=$LLVM_PROFILE_FILE"} ${GCOV_PREFIX+"GCOV_PREFIX=$GCOV_PREFIX"} \
		${ASAN_SYMBOLIZER_PATH+"ASAN_SYMBOLIZER_PATH=$ASAN_SYMBOLIZER_PATH"} \
		${QEMU_LD_PREFIX+"QEMU_LD_PREFIX=$QEMU_LD_PREFIX"} >environment || exit 2
	[ "$edition" = 2024-12 ] || set_variable "MAMAKE_EDITION=$edition"
}

# `put` prints its argument without a newline. It prefers a built-in, and mksh has only `print`.
if [ "$(command -v printf)" != printf ] && [ "$(command -v print)" = print ]; then
	put() { print -rn -- "$1"; }
else
	put() { printf %s "$1"; }
fi

# begin_text FILE: empties FILE, and makes it the file that `say` and `repeat` append to.
begin_text() {
	text=$1
	true 2>/dev/null >"$text"
}

say() {
	put "$1" >>"$text" || give_up "cannot write $text"
}

repeat() {
	"$helper" repeat "$@" >>"$text" || exit 2
}

# stuck REASON: reports that a step is impossible. Before the first run, that is a bug in the case.
# After a run, it counts as a failure of the implementation.
stuck() {
	[ "$step" != 0 ] || give_up "$case_id: $1"
	step=$((step + 1))
	printf 'The step after run %s cannot be done: %s\n' "$((step - 1))" "$1" >"report$step"
	note_failure "status = cannot be done$newline" mismatch
	return 1
}

folder() {
	[ -d "$root/$1" ] || mkdir -p "$root/$1" 2>/dev/null || stuck "cannot make the folder $1"
}

file() {
	case $1 in */*) folder "${1%/*}" || return ;; esac
	given=$given$1$newline
	begin_text "$root/$1" || stuck "cannot write $1"
}

mode() {
	chmod "$1" "$root/$2" || exit 2
}

# Gives all initial files of the case the same modification time.
laid_out() {
	"$helper" absorb "$root" "$started" "$epoch" || exit 2
}

# age NAME SECONDS NANOSECONDS: sets a modification time, as an offset from that of the other files.
age() {
	"$helper" age "$root/$1" "$((epoch + $2))" "$3" || exit 2
}

# Gives the simulated time to the files that the previous step changed, and advances the clock.
let_time_pass() {
	if [ -n "$has_changed" ]; then
		"$helper" absorb "$root" "$started" "$clock" || exit 2
		clock=$((clock + 2))
	fi
	has_changed=yes
}

# Succeeds unless a symbolic link leads the name $1 out of the case's folder.
is_inside() {
	part=$root/$1 links=0
	until [ -d "$part" ]; do
		if [ -h "$part" ]; then
			[ -e "$part" ] && [ $((links += 1)) -lt 50 ] || return
			# Parsing ls is the only portable way to read a symbolic link.
			# shellcheck disable=SC2012
			target=$(ls -ld "$part") && target=${target#*"$part -> "}
			case $target in /*) part=$target ;; *) part=${part%/*}/$target ;; esac
		else
			part=${part%/*}
			part=${part:-/}
		fi
	done
	[ "$part" = "$root" ] || case $(cd -P "$part" && pwd -P)/ in "$root"/*) ;; *) false ;; esac
}

check_inside() {
	is_inside "$1" || stuck "a link leads outside the case's folder"
}

set_variable() {
	printf '%s\000' "$@" >>environment || exit 2
}

# The helper treats an entry without = in the file `environment` as a variable to remove.
unset_variables() {
	set_variable "$@"
}

change_folder() {
	working_folder=$root/$1
}

write() {
	let_time_pass
	check_inside "$1" || return
	[ -f "$root/$1" ] || [ ! -e "$root/$1" ] || stuck "$1 is not a plain file" || return
	file "$1"
}

copy() {
	check_inside "$1" || return
	[ -f "$root/$1" ] && cp -p "$root/$1" copied || stuck "there is no $1 to copy" || return
	write "$2" && cp -p copied "$root/$2" && touch "$root/$2" && rm -f copied
}

touch_files() {
	let_time_pass
	for name; do
		check_inside "$name" || return
		[ -e "$root/$name" ] || file "$name" || return
		"$helper" age "$root/$name" "$clock" 0 || stuck "cannot touch $name" || return
	done
}

remove() {
	let_time_pass
	for name; do
		case $name in */*) check_inside "${name%/*}" || return ;; esac
		[ -e "$root/$name" ] || [ -h "$root/$name" ] || stuck "there is no $name to remove" || return
		remove_tree "$root/$name"
		rest=${given#?} given=$newline
		while [ -n "$rest" ]; do
			case ${rest%%"$newline"*}/ in "$name"/*) ;; *) given=$given${rest%%"$newline"*}$newline ;; esac
			rest=${rest#*"$newline"}
		done
	done
}

# send SIGNAL process|group NAME: during the next run, sends SIGNAL as soon as the file NAME exists.
send() {
	signal=$1 whom=$2 cue=$root/$3
}

run() {
	put "run $*" >step.txt
	start_process "$work/bin/mamake" mamake "$@"
}

shell() {
	put "shell $1" >step.txt
	start_process /bin/sh /bin/sh -c "$1"
}

start_process() {
	let_time_pass
	[ -d "$working_folder" ] || stuck 'the working folder does not exist' || return
	step=$((step + 1))
	"$helper" run "$timeout" "$signal" "$whom" "$cue" "$working_folder" "$@" </dev/null >ending || exit 2
	{ read -r end; read -r outlived; read -r is_suspect; } <ending
	take_sanitizer_report
	case $end in
	'timed out') symptom=timeout ;;
	stopped*) symptom=flood ;;
	"killed by SIG$signal") symptom=mismatch ;;
	killed*) symptom=crash ;;
	*) symptom=mismatch ;;
	esac
	[ -z "$sanitizer" ] || symptom=crash
	signal='' fewest='' differences=0 facts='' report=''
}
