;;; Makevars, and the priority of their five sources.

(define-module (mamfrom makevars)
  #:use-module (srfi srfi-1)
  #:use-module (mamfrom options)
  #:use-module (mamfrom places)
  #:export (%makevars assign lazy-assign reference reference-func := ?= $ $$ Q
            import-makevars! makevar-of references note-references!))

;; Each value is a string or a promise, paired with its source.
(define %makevars (make-hash-table))
;; The key of each procedure from `reference-func'.
(define makevar-of (make-object-property))
;; For a Mamfile to keep: each result of `reference', with its key and place. The latest is first.
(define noted #f)

(define (note-references!) (set! noted '()))
(define (references) (or noted '()))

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

;; The real program takes a flag for double quotes before the transformer.
(define (reference key . more)
  (let* ((key (as-text key))
         (place (here))
         (transformer (find procedure? more))
         (value (string-copy (value-of key)))
         (text (if transformer (string-join (map transformer (words-of value))) value)))
    (when noted (set! noted (cons (list value key place) noted)))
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
