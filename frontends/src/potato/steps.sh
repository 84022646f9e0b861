# What the steps of a Potato Make script call. A recipe sees these names, hence their prefix.
mamfrom_newline='
'

# Asks the script's Guile, whose answer sets mamfrom_world, _mark, _status and _command.
mamfrom_ask() {
	# Without an answer, the script has ended and will give its own status.
	mamfrom_exchange "$1" || mamfrom_fail
	eval "$mamfrom_answer"
}

# A subshell is much quicker than a new shell, and will do unless the command speaks of its process.
mamfrom_run() {
	case $1 in
	*'$$'* | *'${$}'*) (mamfrom_close; eval "$mamfrom_world"; exec /bin/sh -c "$1") ;;
	*) (mamfrom_close; eval "$mamfrom_world"; eval "set --; $1") ;;
	esac
	mamfrom_status=$?
}

# Adds place $1 and name $2 to `$?`. A shell copies a value to lengthen it, so they go in batches.
mamfrom_numbers= mamfrom_names=
mamfrom_note() {
	mamfrom_numbers="$mamfrom_numbers $1" mamfrom_names=${mamfrom_names:+$mamfrom_names }$2
	[ ${#mamfrom_numbers} -lt 1000 ] || mamfrom_gather
}

mamfrom_gather() {
	mamfrom_places=$mamfrom_places$mamfrom_numbers
	mamfrom_newer=$mamfrom_newer${mamfrom_newer:+${mamfrom_names:+ }}$mamfrom_names
	mamfrom_numbers= mamfrom_names=
}

# Under -k, a failure skips the steps up to number $2.
mamfrom_fail() {
	[ $# = 0 ] || printf '%s\n' "$1" >&2
	echo "mamfrom_skipped=${2:-999999999}" > "$mamfrom/failed"
	exit 1
}

# Ends the step, unless its number is beyond those skipped.
mamfrom_begin() {
	mamfrom_skipped=-1
	[ ! -e "$mamfrom/failed" ] || . "$mamfrom/failed"
	[ "$1" -gt "$mamfrom_skipped" ] || exit 1
	mamfrom_ask '()'
}
