;;; Where the script has got to, for messages and for the origins of rules.
;;;
;;; Guile's interpreter keeps no lines, and its compiler is slow to start and loses those of tail
;;; calls. So each call in the script is rewritten to note its own place.

(define-module (mamfrom places)
  #:use-module (language tree-il)
  #:export (here at! shortened expand-with-places watch-calls! refuse complain complain-of))

;; In the C locale, Guile would put question marks into names and commands. This module is loaded
;; first, so no other has yet asked for the folder or the environment.
(when (member (setlocale LC_CTYPE) '("C" "POSIX"))
  (false-if-exception (setlocale LC_CTYPE "C.UTF-8")))

(define first-folder (string-append (string-trim-right (getcwd) #\/) "/"))
;; A file and a line.
(define place '("" . 0))

(define (here) place)
(define (at! new-place) (set! place new-place))

(define (call-at call-place procedure . arguments)
  (set! place call-place)
  (apply procedure arguments))

(define watched '())
(define watcher #f)

;; In code that is read from now on, `procedure' is told of each call by one of `names'.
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

(define (with-place code)
  (let* ((source (and (call? code) (tree-il-src code)))
         (file (and source (assq-ref source 'filename))))
    (if file
        (let ((place (make-const #f (cons (shortened file) (1+ (assq-ref source 'line))))))
          ;; Noted before the arguments too, as one may be an unbound variable.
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

;; A handler for `catch', which lets `exit' through.
(define (complain-of key . details)
  (when (eq? key 'quit) (apply throw key details))
  (let ((text (call-with-output-string (lambda (port) (print-exception port #f key details)))))
    (complain (string-join (map (compose shortened string-trim)
                                (string-split (string-trim-right text) #\newline))))))
