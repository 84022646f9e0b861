;;; Parses the script's command line and the environment variable MAKEFLAGS.

(define-module (mamfrom options)
  #:use-module (ice-9 getopt-long)
  #:use-module (srfi srfi-1)
  #:use-module (mamfrom places)
  #:export (read-options! option verbosity operands words-of makeflags warning))

(define grammar
  '((help (single-char #\h)) (version (single-char #\v))
    (quiet (single-char #\q)) (verbose (single-char #\V)) (verbosity (value #t))
    (environment (single-char #\e)) (elevate-environment (single-char #\E))
    (builtins (single-char #\b)) (ignore-errors) (continue-on-error (single-char #\k))
    (no-execute (single-char #\n)) (no-execution)
    (warn (single-char #\W)) (strict (single-char #\S))
    ;; These options are accepted but have no effect, because our output is always plain ASCII.
    (ascii (single-char #\a)) (plain (single-char #\A)) (boring (single-char #\B))))

(define letters
  '((#\e environment . #t) (#\i ignore-errors . #t) (#\k continue-on-error . #t)
    (#\n no-execute . #t) (#\s verbosity . "0")))

(define help "Usage: ~a [OPTION]... [NAME=VALUE]... [TARGET]...

  -h, --help                  Print this
  -v, --version               Print the version
  -q, --quiet                 Print the names of targets instead of their commands
  -V, --verbose               Also print silent commands, reasons and warnings
  -e, --environment           Take makevars from the environment
  -E, --elevate-environment   The same, and let them and NAME=VALUE override the script
  -b, --builtins              Add the built-in makevars and suffix rules
      --ignore-errors         Go on as if no recipe had failed
  -k, --continue-on-error     After a failure, go on with some other targets
  -n, --no-execute            Print the recipes, and run only those marked always-execute
  -a, --ascii                 Print only ASCII and no colours, which is always so
  -W, --warn                  Warn of makevars that are not set, and of rules that replace others
")

(define options '())

(define (option name) (assq-ref options name))
(define (operands) (option '()))
(define (words-of text) (string-tokenize text (char-set-complement char-set:whitespace)))
(define (makeflags) (words-of (or (getenv "MAKEFLAGS") "")))

;; Returns how much to print: 0 is silent, 1 is terse, 2 is the default and 3 is verbose.
(define (verbosity)
  (cond ((option 'verbose) 3)
        ((option 'quiet) 1)
        (else (string->number (or (option 'verbosity) "2")))))

(define (warning text)
  (when (or (option 'warn) (= (verbosity) 3))
    (complain (string-append "warning: " text))))

;; Returns the options that one word of MAKEFLAGS sets. GNU make joins its option letters into one
;; word and adds w, so that form is accepted. The letters f, p and r from Potato Make's manual are
;; also accepted, but have no effect.
(define (options-in word)
  (let ((word (if (string-prefix? "-" word) (string-drop word 1) word)))
    (if (string-every (string->char-set "efiknprsw") word)
        (filter-map (lambda (letter) (assv-ref letters letter)) (string->list word))
        '())))

(define (read-options! words)
  (unless (and (list? words) (every string? words))
    (refuse "initialize takes a list of strings, not ~s" words))
  (set! options (append (getopt-long words grammar) (append-map options-in (makeflags))))
  (when (option 'no-execution) (set! options (acons 'no-execute #t options)))
  (unless (memv (verbosity) '(0 1 2 3))
    (refuse "--verbosity takes 0, 1, 2 or 3, not ~s" (option 'verbosity)))
  (when (option 'help)
    (simple-format #t help (car words))
    (exit 0))
  (when (option 'version)
    (simple-format #t "~a, using the Potato Make of mamfrom ~a\n"
                   (car words) (@@ (guile-user) mamfrom-version))
    (exit 0)))
