
# ---- Verdicts, and the profile's excuses ----

# wanted NUMBER ID: begins a case, unless the filters leave it out.
wanted() {
	case ${chosen:- $1}' ' in *" $1 "*) ;; *) return 1 ;; esac
	case_id=$2 reason_to_skip='' excuses='' has_reason='' always='' sometimes='' is_stale_if_passed=''
	tests=$((tests + 1))
}

# needs REASON CODE: the case is skipped unless /bin/sh succeeds with CODE.
needs() {
	/bin/sh -c "$2" </dev/null >/dev/null 2>&1 || reason_to_skip=$1
}

needs_fraction() {
	"$helper" age trial "$started" "$1" || reason_to_skip='the file system does not keep such fractions of a second'
}

needs_memory_limit() {
	"$helper" weigh || reason_to_skip='the system does not tell how much memory a run takes'
}

# excuse pinned|always|sometimes SYMPTOMS TEXT. With `always`, the profile has no pins.
excuse() {
	case $1 in
	pinned) has_reason=yes ;;
	always) always="$always $2" ;;
	sometimes) sometimes="$sometimes $2" ;;
	esac
	excuses="${excuses:+$excuses }$3"
}

stale_if_passed() {
	is_stale_if_passed=yes
}

# note_failure FACTS SYMPTOM, of the present step.
note_failure() {
	eval "facts_of_$step=\$1 symptom_of_$step=\$2"
	failed_steps="$failed_steps $step"
	first_symptom=${first_symptom:-$2}
	case $2 in timeout | flood) ran_away=yes ;; esac
}

# Whether the text $1 is as $2, which may have the wildcards of a pin.
is_like() {
	case $2 in
	*'{{'*) "$helper" like "$2" "$1" ;;
	*) [ "$1" = "$2" ] ;;
	esac
}

# Whether a step's $facts are as its pin has them. The arguments are all the facts that it allows.
allows() {
	rest=$facts
	for allowed; do
		[ -z "$facts" ] && [ "$allowed" = 'status = as expected' ] && return
		case $newline$rest in
		*"$newline${allowed%% = *} = "*) ;;
		*) rest="$rest${allowed%% = *} = as expected$newline" ;;
		esac
	done
	while [ -n "$rest" ]; do
		is_allowed=
		for allowed; do
			is_like "${rest%%"$newline"*}" "$allowed" && is_allowed=yes
		done
		[ -n "$is_allowed" ] || return
		rest=${rest#*"$newline"}
	done
}

run_once() {
	step=0 failed_steps='' first_symptom='' ran_away=''
	if [ -z "$has_ever_ended" ] && [ "$hangs" -ge 3 ]; then
		step=1
		echo 'Not run: every run before it timed out' >report1
		note_failure "status = not run$newline" timeout
		return
	fi
	new_sandbox
	steps
	remove_tree "$root" "$temporary"
	if [ "$first_symptom" != timeout ]; then
		has_ever_ended=yes
	elif [ -z "$excuses" ]; then
		hangs=$((hangs + 1))
	fi
}

# Sets $departure to the first step that is not as it is pinned, if any, and $symptom to its symptom.
find_departure() {
	departure=0
	while [ $((departure += 1)) -le "$last_step" ]; do
		facts='' symptom=mismatch
		case "$failed_steps " in
		*" $departure "*) eval "facts=\$facts_of_$departure symptom=\$symptom_of_$departure" ;;
		*) echo "Step $departure passes, unlike its known failure" >"report$departure" ;;
		esac
		if [ -n "$pin_set" ]; then pins "$pin_set/$departure"; else allows; fi || return 0
	done
	departure=
}

# Sets $result for one run: pass, fail, xfail, xpass, or retry for an intermittent failure.
weigh() {
	[ -n "$failed_steps$pin_set" ] || { result=pass; return; }
	find_departure
	if [ -z "$failed_steps" ]; then
		result=${departure:+x}pass
	elif [ -z "$departure" ]; then
		result=${has_reason:+x}fail
	else
		result=fail
		case "$always " in *" $symptom "*) result=xfail ;; esac
		case "$sometimes " in *" $symptom "*) result=retry ;; esac
	fi
}

# An intermittent failure must stay away in one of 30 tries, or of 5 if it takes a whole limit.
run_until_settled() {
	tries=0 always_ran_away=yes
	while :; do
		run_once
		weigh
		tries=$((tries + 1))
		[ -n "$ran_away" ] || always_ran_away=
		[ "$result" = retry ] || break
		if [ "$tries" -ge 30 ] || { [ -n "$ran_away" ] && [ "$tries" -ge "$most_runaway_tries" ]; }; then
			[ -z "$ran_away" ] || most_runaway_tries=1
			result=fail
			return
		fi
	done
	[ "$result" != pass ] || [ "$tries" = 1 ] || result=xfail
}

# judge LAST-STEP EDITION/LEVEL/PINS...: runs the case in each of these ways, and prints its line.
judge() {
	last_step=$1 results='' always_ran_away=''
	shift
	[ -z "$reason_to_skip" ] || { skip "$reason_to_skip"; return; }
	for way; do
		# One runaway is dear enough, and stands for the next level if that has the same pins.
		[ -n "$always_ran_away" ] && [ "$pin_set" = "${way##*/}" ] && continue
		edition=${way%%/*} level=${way%/*} pin_set=${way##*/}
		level=${level#*/}
		run_until_settled
		case $result,"$results " in
		fail,*' fail '*) ;;
		fail,*) { echo "At level $level of edition $edition"; cat "report${departure:-1}"; } >explanation ;;
		esac
		results="$results $result"
	done
	judged_cases=$((judged_cases + 1))
	case "$results ,$is_stale_if_passed" in
	*' fail '*) count_failure FAIL; tap "not ok $tests - $case_id" "$(sed 's/^/# /' explanation)" ;;
	*' xpass '*) stale ;;
	*' xfail '*) tap "not ok $tests - $case_id # TODO $excuses" ;;
	*,yes) stale ;;
	*) tap "ok $tests - $case_id" ;;
	esac
}

# count_failure FAIL|XPASS: adds the present case to the list that ends the report.
count_failure() {
	failures=$((failures + 1))
	failure_list="$failure_list# $1 $case_id$newline"
}

stale() {
	count_failure XPASS
	tap "not ok $tests - $case_id" "# passes, so update the profile ($excuses)"
}

skip() {
	tap "ok $tests - $case_id # SKIP $1"
}

warn() {
	printf 'run: warning: %s\n' "$1" >&2
}

tap() {
	[ -n "$is_terse" ] || print_lines "$@"
}

print_lines() {
	printf '%s\n' "$@" || give_up 'cannot write to standard output'
}
