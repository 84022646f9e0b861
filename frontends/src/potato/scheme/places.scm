;;; Tracks the current place in the script, which is a file and a line, for error messages and for
;;; the locations of rules.
;;;
;;; Guile's interpreter keeps no line numbers. Its compiler does, but it is slow to start and loses
;;; the lines of tail calls. So each call in the script is rewritten to record its own place.

(define-module (mamfrom places)
  #:use-module (language tree-il)
  #:export (here at! shortened expand-with-places watch-calls! refuse complain complain-of))

;; In the C locale, Guile would replace non-ASCII characters in names and commands with question
;; marks, so switch to UTF-8. This module is loaded first, so the switch happens before any other
;; module reads the working folder or the environment.
(when (member (setlocale LC_CTYPE) '("C" "POSIX"))
  (false-if-exception (setlocale LC_CTYPE "C.UTF-8")))

(define first-folder (string-append (string-trim-right (getcwd) #\/) "/"))
;; The current place, as a pair of a file name and a line number.
(define place '("" . 0))

(define (here) place)
(define (at! new-place) (set! place new-place))

(define (call-at call-place procedure . arguments)
  (set! place call-place)
  (apply procedure arguments))

(define watched '())
(define watcher #f)

;; Arranges for `procedure' to be called, with the name, before each call of a procedure listed in
;; `names'. This affects only code that is read from now on.
(define (watch-calls! names procedure)
  (set! watched names)
  (set! watcher procedure))

(define (caller-of operator)
  (let ((name (and (toplevel-ref? operator) (toplevel-ref-name operator))))
    (if (memq name watched)
        (lambda (call-place . call)
          (call-at call-place watcher name)
          (apply call-at call-place call))
        call-at)))

(define (shortened file)
  (if (string-prefix? first-folder file) (string-drop file (string-length first-folder)) file))

;; If the Tree-IL expression `code' is a call, rewrites it to record its place when it runs.
(define (with-place code)
  (let* ((source (and (call? code) (tree-il-src code)))
         (file (and source (assq-ref source 'filename))))
    (if file
        (let ((place (make-const #f (cons (shortened file) (1+ (assq-ref source 'line))))))
          ;; The place is also recorded before the arguments are evaluated, because an argument may
          ;; be an unbound variable.
          (make-seq #f
                    (make-call #f (make-const #f at!) (list place))
                    (make-call #f (make-const #f (caller-of (call-proc code)))
                               (cons* place (call-proc code) (call-args code)))))
        code)))

(define (expand-with-places form . options)
  (post-order with-place (apply macroexpand form options)))

(define (refuse template . values)
  (scm-error 'misc-error #f template values #f))

(define (complain text)
  (force-output)
  (simple-format (current-error-port) "potato: ~a:~a: ~a\n" (car place) (cdr place) text)
  (force-output (current-error-port)))

;; A handler for `catch' that prints the error with the current place. It rethrows the exception
;; that `exit' raises.
(define (complain-of key . details)
  (when (eq? key 'quit) (apply throw key details))
  (let ((text (call-with-output-string (lambda (port) (print-exception port #f key details)))))
    (complain (string-join (map (compose shortened string-trim)
                                (string-split (string-trim-right text) #\newline))))))
