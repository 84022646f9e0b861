;;; Runs the user's script.

(define-module (mamfrom script)
  #:use-module (ice-9 rdelim)
  #:use-module (mamfrom link)
  #:use-module (mamfrom places)
  #:export (main))

;; Skips what is plainly no form, and returns whether anything is left.
(define (has-more port)
  (let ((next (peek-char port)))
    (cond ((eof-object? next) #f)
          ((char-whitespace? next) (read-char port) (has-more port))
          ((eqv? next #\;) (read-line port) (has-more port))
          (else (at! (cons (shortened (port-filename port)) (1+ (port-line port))))
                #t))))

(define (run-forms port)
  (when (has-more port)
    (let ((form (read port)))
      (unless (eof-object? form)
        (at! (cons (car (here)) (1+ (or (source-property form 'line) (port-line port)))))
        (primitive-eval form)
        (run-forms port)))))

(define (keep-places! module)
  (set-module-transformer! module expand-with-places))

;; On `input' there follow the script's path, its text and `count' arguments, each ending in NUL.
(define (main input output encoding for-mamfile count)
  (define (receive . _) (read-delimited (string #\nul) input))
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
    ;; The first lines of a script with modules of its own often give -L for one of these.
    (set! %load-path (append %load-path (list (getcwd) (dirname path))))
    (set-port-filename! port path)
    (set-current-module (resolve-module '(guile-user)))
    (keep-places! (current-module))
    (add-hook! module-defined-hook keep-places!)
    (at! (cons (shortened path) 1))
    (exit (catch #t
            (lambda ()
              (run-forms port)
              ((@@ (potato make) finish)))
            (lambda (key . details)
              (when (and for-mamfile (eq? key 'quit) (has-more port))
                (complain "warning: the script has not run from here on"))
              (apply complain-of key details)
              #f)))))
