;;; The talk with mamfrom: a graph goes out, and calls for its procedures come back.
;;; `message.rs' reads what is written here, and `steps.sh' makes the calls.

(define-module (mamfrom link)
  #:use-module (srfi srfi-1)
  #:use-module (mamfrom makevars)
  #:use-module (mamfrom options)
  #:use-module (mamfrom places)
  #:use-module (mamfrom recipes)
  #:use-module (mamfrom rules)
  #:export (open-link! is-emitting hand-over))

(define input #f)
(define output #f)
(define emits #f)
(define is-building #f)

(define (is-emitting) emits)

(define (open-link! input-port output-port for-mamfile)
  (set! input input-port)
  (set! output output-port)
  (set! emits for-mamfile)
  (when emits (note-references!)))

;;; Messages

;; Each field ends in NUL. A list is its length and its items, and a vector is only its items.
(define (send value)
  (cond ((string? value) (display (without-nul value) output) (write-char #\nul output))
        ((vector? value) (for-each send (vector->list value)))
        ((list? value) (send (length value)) (for-each send value))
        (else (display value output) (write-char #\nul output))))

(define (without-nul text)
  (if (string-index text #\nul) (refuse "NUL character in ~s" text) text))

(define (place-fields place) (vector (car place) (cdr place)))

;; The results of `reference' that are still what their makevar holds, with its key.
(define (live-references)
  (let ((table (make-hash-table)))
    (for-each (lambda (noted)
                (let ((entry (hash-ref %makevars (second noted))))
                  (when (equal? (first noted) (if entry (car entry) ""))
                    (hashq-set! table (first noted) (second noted)))))
              (references))
    table))

(define (makevar-fields key value)
  (let ((entry (hash-ref %makevars key)))
    (vector 'makevar key value (and entry (eq? (cdr entry) 'environment)))))

;; `note-use' gives the makevar that a string still stands for, if any.
(define (recipe-fields recipe note-use)
  (let* ((body (cdr recipe))
         (is-run (or (not (option 'no-execute)) (memq 'always-execute (car recipe)))))
    (define (part element)
      (cond ((and (string? element) (note-use element)) => (lambda (key) (makevar-fields key element)))
            ((or (not (procedure? element)) (automatic? element)) (vector 'text (element-text element)))
            ((eq? element newer-names) (vector 'newer))
            ((and (makevar-of element) emits) (makevar-fields (makevar-of element) (element)))
            ((and (makevar-of element) (not is-run)) (vector 'text (element)))
            (else (vector 'procedure))))
    (vector (car recipe) (map part (or (and (procedure? body) (elements-of body)) (list body))))))

(define (with-job job newer thunk)
  (at! (job-place job))
  (with-target (job-target job) (job-stem job) (job-prerequisites job) newer thunk))

;; Returns the jobs, by their numbers.
(define (send-graph goals nodes)
  (define jobs (make-hash-table))
  (define count 0)
  (define live (live-references))
  (define used (make-hash-table))
  (define (note-use text)
    (let ((key (hashq-ref live text)))
      (when key (hashq-set! used text #t))
      key))
  (define (job-fields job)
    (hashv-set! jobs count job)
    (set! count (1+ count))
    (with-job job '()
              (lambda ()
                (vector (1- count) (place-fields (job-place job)) (job-prerequisites job)
                        (map (lambda (recipe) (recipe-fields recipe note-use)) (job-recipes job))))))
  (define (node-fields name place depth needs job offers)
    (vector name (place-fields place) depth needs
            (map job-fields (if job (list job) '())) (map job-fields offers)))
  (let* ((place (here))
         (described (map-in-order (lambda (node) (apply node-fields node)) nodes))
         (frozen (remove (lambda (noted) (hashq-ref used (car noted))) (reverse (references)))))
    (at! place)
    (send (vector (place-fields place) (getcwd) (world) (verbosity)
                  (option 'ignore-errors) (option 'continue-on-error) (option 'no-execute)
                  (map (lambda (noted) (vector (second noted) (place-fields (third noted)))) frozen)
                  goals described))
    jobs))

;;; Answers, each a line of shell code

(define (shell-word text)
  (define (replaced text character new) (string-join (string-split text character) new))
  (string-append "'" (replaced (replaced (without-nul text) #\' "'\\''") #\newline "'\"$mamfrom_newline\"'") "'"))

(define first-environment (environ))
(define first-folder (getcwd))
(define first-umask (umask))

;; Shell code for what the script has changed in its process, which its commands are to inherit.
(define (world)
  (define (name-in entry) (string-take entry (or (string-index entry #\=) 0)))
  (define (is-name text)
    (and (not (string-null? text))
         (not (char-numeric? (string-ref text 0)))
         (string-every (char-set-adjoin (char-set-intersection char-set:letter+digit char-set:ascii) #\_) text)))
  (define (only-in one other)
    (filter (lambda (entry) (is-name (name-in entry))) (if (equal? one other) '() (lset-difference string=? one other))))
  (let ((now (environ)))
    (string-join
     (append (map (lambda (entry) (string-append "unset " (name-in entry))) (only-in first-environment now))
             (map (lambda (entry) (string-append "export " (shell-word entry))) (only-in now first-environment))
             (if (string=? (getcwd) first-folder) '() (list (string-append "cd " (shell-word (getcwd)))))
             (if (= (umask) first-umask) '() (list (string-append "umask " (number->string (umask) 8)))))
     "; ")))

;; A status, or a command.
(define (outcome result)
  (cond ((string? result) (without-nul result))
        ((and (pair? result) (procedure? (cdr result))) (outcome ((cdr result))))
        ((and (integer? result) (not (zero? result))) (inexact->exact result))
        (result 0)
        (else 1)))

(define (run-recipe job index newer)
  (let ((newer (map (lambda (place) (list-ref (job-prerequisites job) place)) newer))
        (body (cdr (list-ref (job-recipes job) index))))
    (catch #t
      (lambda () (with-job job newer (lambda () (outcome (body)))))
      (lambda error (apply complain-of error) 1))))

(define (answer result)
  (simple-format output "mamfrom_world=~a mamfrom_status=~a mamfrom_command=~a\n"
                 (shell-word (world))
                 (if (string? result) 0 result)
                 (shell-word (if (string? result) result ""))))

;; Has the graph built, and returns whether that has succeeded.
(define (hand-over goals nodes)
  (when is-building (refuse "a recipe cannot call execute"))
  (let ((jobs (send-graph goals nodes)) (place (here)))
    (set! is-building #t)
    (let serve ()
      (flush-all-ports)
      (let ((request (read input)))
        (cond ((eof-object? request) (primitive-exit 0))
              ((boolean? request) (set! is-building #f) (at! place) request)
              ((null? request) (answer 0) (serve))
              (else (answer (run-recipe (hashv-ref jobs (car request)) (cadr request) (cddr request)))
                    (serve)))))))
