
# ---- The main program ----

timeout=10 is_terse=''
while :; do
	case ${1-} in
	--help | -h) echo "$usage"; exit ;;
	--version) echo "$version"; exit ;;
	--quiet | -q) is_terse=yes; shift ;;
	--timeout=*) timeout=${1#*=}; shift ;;
	--timeout) timeout=${2-}; shift; [ $# = 0 ] || shift ;;
	*) break ;;
	esac
done
case $timeout in '' | *[!0-9.]* | *.*.*) timeout=0 ;; esac
case $timeout in *[1-9]*) ;; *) give_up '--timeout needs a number of seconds above 0' ;; esac
[ $# != 0 ] || give_up "$usage"

case $0 in /*) here=${0%/*} ;; */*) here=$PWD/${0%/*} ;; *) here=$PWD ;; esac
[ -r "$here/cases" ] && [ -r "$here/index" ] || give_up "cannot find the cases beside $0"
program=$1
case $1 in */*) ;; *) [ -f "$1" ] || program=$(command -v "$1") ;; esac
case $program in /*) ;; *) program=$PWD/$program ;; esac
[ -f "$program" ] && [ -x "$program" ] || give_up "cannot run $1: it is no executable file"
shift
chosen=
for filter; do
	choose "$filter"
done

work=
trap leave EXIT
trap 'leave; trap - INT; kill -s INT $$; exit 130' INT
trap 'leave; trap - TERM; kill -s TERM $$; exit 143' TERM
trap 'leave; trap - HUP; kill -s HUP $$; exit 129' HUP
trap 'leave; exit 131' QUIT
trap 'leave; exit 2' PIPE
enter_work_folder
compile_helper
install_implementation

tests=0 judged_cases=0 failures=0 failure_list='' sandboxes=0 hangs=0 has_ever_ended='' max_tries_at_limit=5 is_whole=''
tap 'TAP version 13'
# shellcheck disable=SC1091
. "$here/cases"
[ -n "$is_whole" ] || give_up 'the file of cases is damaged'
tap "1..$tests"
print_lines "$failure_list# $failures failed of $judged_cases run, and $((tests - judged_cases)) skipped"
[ "$judged_cases" != 0 ] || give_up 'none of these cases can be run here'
[ "$failures" = 0 ] || exit 1
exit 0
