;;; Runs the user's script.

(define-module (mamfrom script)
  #:use-module (ice-9 rdelim)
  #:use-module (mamfrom link)
  #:use-module (mamfrom places)
  #:export (main))

;; Skips whitespace and line comments, and returns whether any input is left on `port'.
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

;; The entry point. It reads from `input' the script's path, the script's text and `count'
;; arguments, each terminated by NUL, and then runs the script.
(define (main input output encoding for-mamfile count)
  (define (receive . _) (read-delimited (string #\nul) input))
  (for-each (lambda (port) (set-port-encoding! port encoding))
            (list input output (current-output-port) (current-error-port)))
  (for-each (lambda (port) (fcntl port F_SETFD FD_CLOEXEC)) (list input output))
  (setvbuf (current-output-port) 'line)
  (setvbuf output 'block)
  ;; Ignore Guile's cache of compiled files, because a cached file may contain the expanded macros
  ;; of the real Potato Make.
  (set! %compile-fallback-path #f)
  (open-link! input output for-mamfile)
  (let* ((path (receive))
         (port (open-input-string (receive))))
    (set-program-arguments (map-in-order receive (iota count)))
    ;; A script that has modules of its own often passes -L in its #! header, for the working folder
    ;; or the script's folder. That header may not have run, so search both folders.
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
