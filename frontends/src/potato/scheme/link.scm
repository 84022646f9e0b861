;;; The talk with mamfrom: a graph goes out, and calls for its procedures come back.
;;; `message.rs' reads what is written here, and `steps.sh' makes the calls.

(define-module (mamfrom link)
  #:use-module (mamfrom frozen)
  #:use-module (mamfrom makevars)
  #:use-module (mamfrom options)
  #:use-module (mamfrom places)
  #:use-module (mamfrom recipes)
  #:use-module (mamfrom rules)
  #:use-module (mamfrom shell)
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
  (when emits (watch-for-freezing!)))

;;; Messages

;; Each field ends in NUL. A list is its length and its items, and a vector is only its items.
(define (send value)
  (cond ((string? value) (display (without-nul value) output) (write-char #\nul output))
        ((vector? value) (for-each send (vector->list value)))
        ((list? value) (send (length value)) (for-each send value))
        (else (display value output) (write-char #\nul output))))

(define (place-fields place) (vector (car place) (cdr place)))

(define (makevar-fields key value)
  (let ((entry (hash-ref %makevars key)))
    (vector 'makevar key value (and entry (eq? (cdr entry) 'environment)))))

;; `keys' has the makevar that each string still stands for.
(define (recipe-fields recipe keys)
  (let ((is-run (or (not (option 'no-execute)) (memq 'always-execute (car recipe)))))
    (define (part element)
      (cond ((hashq-ref keys element) => (lambda (key) (makevar-fields key element)))
            ((or (not (procedure? element)) (automatic? element)) (vector 'text (element-text element)))
            ((eq? element newer-names) (vector 'newer))
            ((and (makevar-of element) emits) (makevar-fields (makevar-of element) (element)))
            ((and (makevar-of element) (not is-run)) (vector 'text (element)))
            (else (vector 'procedure))))
    (vector (car recipe) (map part (recipe-elements recipe)))))

(define (with-job job newer thunk)
  (at! (job-place job))
  (with-target (job-target job) (job-stem job) (job-prerequisites job) newer thunk))

;; Returns the jobs, by their numbers.
(define (send-graph goals nodes)
  (define jobs (make-hash-table))
  (define count 0)
  (define keys (if emits (overridable-strings) (make-hash-table)))
  (define (job-fields job)
    (hashv-set! jobs count job)
    (set! count (1+ count))
    (with-job job '()
              (lambda ()
                (vector (1- count) (place-fields (job-place job)) (job-prerequisites job)
                        (map (lambda (recipe) (recipe-fields recipe keys)) (job-recipes job))))))
  (define (node-fields name place depth needs job offers)
    (vector name (place-fields place) depth needs
            (map job-fields (if job (list job) '())) (map job-fields offers)))
  (let* ((place (here))
         (described (map-in-order (lambda (node) (apply node-fields node)) nodes)))
    (at! place)
    (flush-all-ports)
    (send (vector (place-fields place) (getcwd) (world) (verbosity)
                  (option 'ignore-errors) (option 'continue-on-error) (option 'no-execute)
                  (map (lambda (warning) (vector (place-fields (car warning)) (cdr warning)))
                       (if emits (what-is-frozen keys) '()))
                  goals described))
    jobs))

;;; Answers, each a line of shell code

;; A mark, paired with a status or a command.
(define (outcome mark result)
  (cond ((string? result) (cons mark (without-nul result)))
        ((is-marked result)
         (outcome (if (eq? (car result) 'default) mark (car result))
                  (if (procedure? (cdr result)) ((cdr result)) (cdr result))))
        ((and (integer? result) (not (zero? result))) (cons mark (inexact->exact result)))
        (else (cons mark (if result 0 1)))))

(define (run-recipe job index newer)
  (let* ((all (list->vector (job-prerequisites job)))
         (newer (map (lambda (place) (vector-ref all place)) newer))
         (body (cdr (list-ref (job-recipes job) index))))
    (catch #t
      (lambda () (with-job job newer (lambda () (outcome 'default (body)))))
      (lambda error (apply complain-of error) '(default . 1)))))

(define (answer mark result)
  ;; The next command is to find all that the script has written.
  (flush-all-ports)
  (simple-format output "mamfrom_world=~a mamfrom_mark=~a mamfrom_status=~a mamfrom_command=~a\n"
                 (shell-word (world))
                 mark
                 (if (string? result) 0 result)
                 (shell-word (if (string? result) result ""))))

;; Has the graph built, and returns whether that has succeeded.
(define (hand-over goals nodes)
  (when is-building (refuse "a recipe cannot call execute"))
  (let ((jobs (send-graph goals nodes)) (place (here)))
    (set! is-building #t)
    (let serve ()
      (force-output output)
      (let ((request (read input)))
        (cond ((eof-object? request) (if emits (exit 0) (primitive-exit 0)))
              ((boolean? request) (set! is-building #f) (at! place) request)
              ((null? request) (answer 'default 0) (serve))
              (else (let ((done (run-recipe (hashv-ref jobs (car request)) (cadr request) (cddr request))))
                      (answer (car done) (cdr done))
                      (serve))))))))
