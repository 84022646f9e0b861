
# ---- The expectations of a run ----
#
# Each difference is recorded in $facts as a line SUBJECT = VALUE, called a fact. The pins of a
# profile, which describe a known failure, are compared with these facts.

# extend_fact SUBJECT VALUE: appends VALUE to the fact that $facts already has for SUBJECT.
extend_fact() {
	facts=$newline$facts
	rest=${facts#*"$newline$1 = "}
	facts="${facts%"$rest"}${rest%%"$newline"*}; $2$newline${rest#*"$newline"}"
	facts=${facts#?}
}

# differs SUBJECT FACT EXPLANATION: records one difference from the expected result.
# If the run hit a limit, only its status counts. If a sanitizer reported a bug, only that counts.
differs() {
	[ -z "$sanitizer" ] || [ "$1" = sanitizer ] || return 0
	case $symptom,$1 in *,status) ;; timeout,* | flood,*) return ;; esac
	differences=$((differences + 1))
	report="${report}Difference in $1$newline$3$newline"
	case $newline$facts in
	*"$newline$1 = $2$newline"*) ;;
	*"$newline$1 = "*) extend_fact "$1" "$2" ;;
	*) [ "$1" = processes ] && [ -n "$facts" ] || facts="$facts$1 = $2$newline" ;;
	esac
}

# Starts the expected text for the next check. `say` and `repeat` then append to it.
expect() {
	begin_text expected || exit 2
}

# text_is SUBJECT FILE in-order|any-order: compares FILE with the expected text.
text_is() {
	[ -s expected ] || [ -s "$2" ] || return 0
	"$helper" match "$3" expected "$2" >actual && return
	[ $? = 1 ] || exit 2
	"$helper" replace actual "$search_path" '{{path}}' "$root" '{{root}}' "$temporary" '{{tmp}}' \
		"$work/bin/mamake" '{{program}}' "$own_name" mamake >portable || exit 2
	fact=$("$helper" show fact portable) || fact="$fact... $(sha256sum <portable 2>/dev/null | cut -c 1-12)"
	"$helper" show pattern expected >shown.expected
	"$helper" show text actual >shown.actual
	[ "$3" = in-order ] || sort -o shown.expected shown.expected
	differs "$1" "$fact" "$({ diff -u shown.expected shown.actual || :; } 2>&1 | sed '1,2{/^[-+][-+][-+] /d;}')"
}

status_is() {
	for wanted; do
		case $wanted in
		"$end") return ;;
		error) case $end in [1-9] | [1-9][0-9]) [ ! -s diagnostics ] || return 0 ;; esac ;;
		esac
	done
	differs status "$end" "-$*$newline+$end"
}

stdout_is() {
	text_is stdout stdout "$1"
}

actions_are() {
	text_is actions actions "$1"
}

has_diagnostic() {
	[ -s diagnostics ] || differs diagnostics none "-one in any words$newline+none"
}

is_quiet() {
	[ ! -s diagnostics ] || differs diagnostics some "-none$newline+some"
}

# Checks that standard error contains the expected text. $1 is that text, escaped for the report.
stderr_has() {
	"$helper" find expected stderr || differs stderr "lacks: $1" "-has: $1$newline+lacks it"
}

stderr_lacks() {
	! "$helper" find expected stderr || differs stderr "has: $1" "-lacks: $1$newline+has it"
}

# `file_is`, `exists` and `is_absent` take a file name as $1. If the name must be escaped for the
# report, $2 is the escaped form.
file_is() {
	if [ -f "$root/$1" ] && [ -r "$root/$1" ] && is_inside "$1"; then
		text_is "file ${2-$1}" "$root/$1" in-order
	else
		differs "file ${2-$1}" 'absent, or not a plain file' "-exists$newline+absent, or not a plain file"
	fi
}

exists() {
	[ -e "$root/$1" ] || [ -h "$root/$1" ] || differs "file ${2-$1}" absent "-exists$newline+absent"
}

is_absent() {
	[ ! -e "$root/$1" ] && [ ! -h "$root/$1" ] || differs "file ${2-$1}" exists "-absent$newline+exists"
}

new_files_are() {
	find "$root" ! -type d >found 2>/dev/null
	while IFS= read -r name; do
		name=${name#"$root"/}
		case $given in *"$newline$name$newline"*) ;; *) printf '%s\n' "$name" ;; esac
	done <found >listed
	text_is 'new files' listed any-order
}

no_leftovers() {
	expect
	ls -A "$temporary" >listed 2>/dev/null
	text_is 'files in TMPDIR' listed any-order
	[ -z "$outlived" ] || differs processes 'some outlived the run' "-all have ended$newline+some outlived the run"
}

# Ends one of the acceptable results of a step, and remembers it if it has the fewest differences.
or_else() {
	[ -z "$sanitizer" ] || differs sanitizer "$sanitizer" "-no report$newline+$sanitizer"
	if [ -z "$fewest" ] || [ "$differences" -lt "$fewest" ]; then
		fewest=$differences nearest_facts=$facts nearest_report=$report
	fi
	differences=0 facts='' report=''
}

# Ends the checks of a step, and records its failure if no acceptable result matched. Returns
# nonzero to stop the case, which happens after a failure unless there are pins to compare.
judged() {
	or_else
	[ "$fewest" != 0 ] || return 0
	case $nearest_facts in 'status = '*) ;; *) nearest_facts="status = $end$newline$nearest_facts" ;; esac
	note_failure "$nearest_facts" "$symptom"
	{
		printf 'Step %s: %s\n' "$step" "$("$helper" show text step.txt | sed 's/ *{{noeol}}$//')"
		printf '%sStandard error\n' "$nearest_report"
		"$helper" show text stderr
	} >"report$step"
	[ -n "$pin_set" ]
}
