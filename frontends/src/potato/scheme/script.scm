;;; Runs the user's script.

(define-module (mamfrom script)
  #:use-module (ice-9 rdelim)
  #:use-module (mamfrom link)
  #:use-module (mamfrom places)
  #:export (main))

(define (skip-to-form port)
  (let ((next (peek-char port)))
    (cond ((eof-object? next))
          ((char-whitespace? next) (read-char port) (skip-to-form port))
          ((eqv? next #\;) (read-line port) (skip-to-form port)))))

(define (run-forms port name)
  (skip-to-form port)
  (at! (cons name (1+ (port-line port))))
  (let ((form (read port)))
    (unless (eof-object? form)
      (at! (cons name (1+ (or (source-property form 'line) (port-line port)))))
      (set-module-transformer! (current-module) expand-with-places)
      (primitive-eval form)
      (run-forms port name))))

;; On `input' there follow the script's path, its text and `count' arguments, each ending in NUL.
(define (main input output encoding for-mamfile count)
  (define (receive . _) (read-delimited (string #\nul) input))
  ;; In the C locale, Guile would put question marks into names and commands.
  (when (member (setlocale LC_CTYPE) '("C" "POSIX"))
    (false-if-exception (setlocale LC_CTYPE "C.UTF-8")))
  (for-each (lambda (port) (set-port-encoding! port encoding))
            (list input output (current-output-port) (current-error-port)))
  (for-each (lambda (port) (fcntl port F_SETFD FD_CLOEXEC)) (list input output))
  (setvbuf (current-output-port) 'line)
  (setvbuf output 'block)
  ;; What Guile has compiled before may hold the macros of the real program.
  (set! %compile-fallback-path #f)
  (open-link! input output for-mamfile)
  (let* ((path (receive))
         (port (open-input-string (receive))))
    (set-program-arguments (map-in-order receive (iota count)))
    (set-port-filename! port path)
    (set-current-module (resolve-module '(guile-user)))
    (exit (catch #t
            (lambda ()
              (run-forms port (shortened path))
              ((@@ (potato make) finish)))
            (lambda error (apply complain-of error) #f)))))
