
# ---- Instrumented implementations ----

# Sets $sanitizer to the kind of bug in the first report of a sanitizer or of valgrind, or to nothing.
# Details that vary between runs, such as addresses, are left out.
take_sanitizer_report() {
	sanitizer=
	set -- sanitizer.*
	if [ -f "$1" ]; then
		cat "$@" stderr >logged && mv logged stderr && rm -f "$@" || exit 2
	elif [ -z "$is_suspect" ]; then
		return
	fi
	sanitizer=$(awk '
		function found(tool, text,    words, count, i, kind) {
			count = split(text, words, " ")
			for (i = 1; i <= count && words[i] !~ /^o[nf]$|[0-9(]/; i++)
				kind = kind (i > 1 ? " " : "") words[i]
			sub(/:+$/, "", kind)
			print tool kind
			exit
		}
		/==    at 0x/ && sub(/^[^=]*==([^=]* )?[0-9]+==[ ,0-9]*/, "", previous) { found("valgrind: ", previous) }
		{ previous = $0 }
		sub(/^.*(:[0-9]+|<unknown>): runtime error: /, "") { found("UndefinedBehaviorSanitizer: ", $0) }
		/==[0-9]+==(ERROR|WARNING): [^: ]*Sanitizer([: ]|$)/ || /^WARNING: ThreadSanitizer: / {
			match($0, /(ERROR|WARNING): /)
			found("", substr($0, RSTART + RLENGTH))
		}
	' stderr stdout) || exit 2
}
