;;; Makevars, which are Potato Make's variables. A value comes from one of five sources, and the
;;; priority of the sources decides which assignment wins.

(define-module (mamfrom makevars)
  #:use-module (srfi srfi-1)
  #:use-module (mamfrom options)
  #:use-module (mamfrom places)
  #:export (%makevars assign lazy-assign reference reference-func := ?= $ $$ Q
            import-makevars! makevar-of references record-references!))

;; Maps the name of each makevar to a pair of its value and its source. The value is a string, or a
;; promise if the assignment is lazy.
(define %makevars (make-hash-table))
;; Maps each procedure that `reference-func' has returned to the name of its makevar.
(define makevar-of (make-object-property))
;; Under --emit, this lists each result of `reference' with the makevar's name and the file and line
;; of the call, newest first. Otherwise it is #f.
(define recorded #f)

(define (record-references!) (set! recorded '()))
(define (references) (or recorded '()))

(define (as-text value)
  (cond ((string? value) value)
        ((procedure? value) (as-text (value)))
        (else (object->string value display))))

(define (rank source)
  (let ((sources (if (option 'elevate-environment)
                     '(built-in script environment makeflags command-line)
                     '(built-in environment makeflags command-line script))))
    (- (length sources) (length (memq source sources)))))

(define (store! key value source)
  (let ((old (hash-ref %makevars key)))
    (unless (and old (> (rank (cdr old)) (rank source)))
      (hash-set! %makevars key (cons value source)))))

(define (import-makevars! words source)
  (for-each (lambda (word)
              (let* ((equals (string-index word #\=))
                     (key (and equals (string-take word equals))))
                (when (and key (not (member key '("SHELL" "MAKEFLAGS"))))
                  (store! key (string-drop word (1+ equals)) source))))
            words))

(define* (assign key #:optional (value ""))
  (store! (as-text key) (as-text value) 'script))

(define* (lazy-assign key #:optional (value ""))
  (define is-being-forced #f)
  (define (evaluate)
    (when is-being-forced (refuse "the makevar ~a refers to itself" (as-text key)))
    (dynamic-wind (lambda () (set! is-being-forced #t))
                  (lambda () (as-text value))
                  (lambda () (set! is-being-forced #f))))
  (store! (as-text key) (if (procedure? value) (delay (evaluate)) (as-text value)) 'script))

(define (value-of key)
  (let ((entry (hash-ref %makevars key)))
    (cond ((not entry)
           ((if (option 'strict) (lambda (text) (refuse "~a" text)) warning)
            (string-append "the makevar " key " is not set"))
           "")
          ((promise? (car entry))
           (set-car! entry (force (car entry)))
           (car entry))
          (else (car entry)))))

;; Returns the value of a makevar. `more' may hold a procedure that transforms each word. As in the
;; real Potato Make, it may also hold the flag #t, which puts the result in double quotes.
(define (reference key . more)
  (let* ((key (as-text key))
         (place (here))
         (transformer (find procedure? more))
         (value (string-copy (value-of key)))
         (text (if transformer (string-join (map transformer (words-of value))) value)))
    (when recorded (set! recorded (cons (list value key place) recorded)))
    (if (memq #t more) (string-append "\"" text "\"") text)))

(define (reference-func key)
  (let* ((key (as-text key))
         (procedure (lambda () (value-of key))))
    (set! (makevar-of procedure) key)
    procedure))

(define-syntax-rule (:= key value ...) (assign 'key value ...))
(define-syntax-rule (?= key value ...) (lazy-assign 'key value ...))
(define-syntax-rule ($ key transformer ...) (reference 'key transformer ...))
(define-syntax-rule (Q key transformer ...) (reference 'key #t transformer ...))
(define-syntax-rule ($$ key) (reference-func 'key))
