
# ---- Verdicts, and the failures that the profile expects ----

# wanted NUMBER ID: starts a case. Returns nonzero if the filters do not select it.
wanted() {
	case ${chosen:- $1}' ' in *" $1 "*) ;; *) return 1 ;; esac
	case_id=$2 reason_to_skip='' excuses='' has_reason='' always='' sometimes='' is_stale_if_passed=''
	tests=$((tests + 1))
}

# needs REASON CODE: marks the case to be skipped unless /bin/sh runs CODE successfully.
needs() {
	/bin/sh -c "$2" </dev/null >/dev/null 2>&1 || reason_to_skip=$1
}

needs_fraction() {
	"$helper" age trial "$started" "$1" || reason_to_skip='the file system does not keep such fractions of a second'
}

needs_memory_limit() {
	"$helper" weigh || reason_to_skip='the system does not tell how much memory a run takes'
}

# excuse pinned|always|sometimes SYMPTOMS TEXT: declares an expected failure of the current case.
# `pinned` means that the case must fail as its pins say. `sometimes` is an intermittent failure.
# `always` accepts any failure with one of the SYMPTOMS, for a profile of format 1, which has no pins.
excuse() {
	case $1 in
	pinned) has_reason=yes ;;
	always) always="$always $2" ;;
	sometimes) sometimes="$sometimes $2" ;;
	esac
	excuses="${excuses:+$excuses }$3"
}

# Makes it a failure if the current case passes, because the profile says that the case fails.
stale_if_passed() {
	is_stale_if_passed=yes
}

# note_failure FACTS SYMPTOM: records that the current step has failed.
note_failure() {
	eval "facts_of_$step=\$1 symptom_of_$step=\$2"
	failed_steps="$failed_steps $step"
	first_symptom=${first_symptom:-$2}
	case $2 in timeout | flood) hit_limit=yes ;; esac
}

# Succeeds if the text $1 matches $2, which may contain the wildcards of a pin.
is_like() {
	case $2 in
	*'{{'*) "$helper" like "$2" "$1" ;;
	*) [ "$1" = "$2" ] ;;
	esac
}

# Succeeds if the $facts of a step match its pin. The arguments are all the facts that the pin allows.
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

# Runs the case once, unless the implementation has timed out three times without ever finishing.
run_once() {
	step=0 failed_steps='' first_symptom='' hit_limit=''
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

# Sets $departure to the number of the first step that differs from its pin, or to nothing if all
# steps match. Sets $symptom to the symptom of that step.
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

# Sets $result for one run: pass, fail, xfail (an expected failure), xpass (an unexpected pass),
# or retry (an intermittent failure).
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

# Runs the case, and retries an intermittent failure. The failure must be absent in one of 30 tries,
# or in one of 5 if it hits the limit of time, output or memory. After one case has used up those
# 5 tries, a run that hits a limit is no longer retried in any case.
run_until_settled() {
	tries=0 always_hit_limit=yes
	while :; do
		run_once
		weigh
		tries=$((tries + 1))
		[ -n "$hit_limit" ] || always_hit_limit=
		[ "$result" = retry ] || break
		if [ "$tries" -ge 30 ] || { [ -n "$hit_limit" ] && [ "$tries" -ge "$max_tries_at_limit" ]; }; then
			[ -z "$hit_limit" ] || max_tries_at_limit=1
			result=fail
			return
		fi
	done
	[ "$result" != pass ] || [ "$tries" = 1 ] || result=xfail
}

# judge LAST-STEP EDITION/LEVEL/PINS...: runs the case at each edition and level, and prints its TAP
# line. PINS is the number of the set of pins that applies, or empty if there is none.
judge() {
	last_step=$1 results='' always_hit_limit=''
	shift
	[ -z "$reason_to_skip" ] || { skip "$reason_to_skip"; return; }
	for way; do
		# Hitting a limit is expensive, so reuse that result for this level if both have the same pins.
		[ -n "$always_hit_limit" ] && [ "$pin_set" = "${way##*/}" ] && continue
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

# count_failure FAIL|XPASS: adds the current case to the list of failures at the end of the report.
count_failure() {
	failures=$((failures + 1))
	failure_list="$failure_list# $1 $case_id$newline"
}

# Reports a case that passes although the profile says that it fails.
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
