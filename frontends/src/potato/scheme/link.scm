;;; The connection to mamfrom. This module sends a graph, and then answers mamfrom's requests to run
;;; the recipes that are procedures. `link.rs' sends the requests, and `message.rs' defines the
;;; messages that are written here.

(define-module (mamfrom link)
  #:use-module (srfi srfi-1)
  #:use-module (mamfrom frozen)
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
  (when emits (watch-for-freezing!)))

;;; Messages

(define first-environment (environ))
(define first-folder (getcwd))
(define has-moved #f)

;; Returns the working folder, the umask and the changes to the environment, which the script's
;; commands must inherit. Unchanged values of the folder and the environment are not sent, because
;; Guile may be unable to represent all of their bytes.
(define (changes)
  (define (only-in one other) (if (equal? one other) '() (lset-difference string=? one other)))
  (unless (string=? (getcwd) first-folder) (set! has-moved #t))
  (let ((now (environ)))
    (list (if has-moved (getcwd) 'null) (umask) (only-in first-environment now) (only-in now first-environment))))

(define special (char-set #\" #\\ #\nul))

(define (escaped text)
  (define (before mark text) (string-join (string-split text mark) (string #\\ mark)))
  (when (string-index text #\nul) (refuse "NUL character in ~s" text))
  (before #\" (before #\\ text)))

;; Encodes `value' as JSON. A vector of a name and a value becomes an object with that single
;; member.
(define (json value)
  (cond ((string? value) (string-append "\"" (if (string-index value special) (escaped value) value) "\""))
        ((list? value) (string-append "[" (string-join (map json value) ",") "]"))
        ((boolean? value) (if value "true" "false"))
        ((vector? value) (string-append "{" (json (vector-ref value 0)) ":" (json (vector-ref value 1)) "}"))
        ((number? value) (number->string value))
        (else "null")))

(define (send-message . fields) (display (json (list (changes) fields)) output))
(define (is-on name) (and (option name) #t))
(define (place-fields place) (list (car place) (cdr place)))

(define (mark-fields marks)
  (map (lambda (mark) (and (memq mark marks) #t)) '(ignore-error silent always-execute)))

(define (makevar-fields key value)
  (let ((entry (hash-ref %makevars key)))
    (vector "Makevar" (list key value (and entry (eq? (cdr entry) 'environment))))))

;; Describes `recipe' for a message. `keys' maps each string that the emitted Mamfile can override
;; to the name of its makevar.
(define (recipe-fields recipe keys)
  (let ((is-run (or (not (option 'no-execute)) (memq 'always-execute (car recipe)))))
    (define (part element)
      (cond ((hashq-ref keys element) => (lambda (key) (makevar-fields key element)))
            ((or (not (procedure? element)) (automatic? element)) (vector "Text" (element-text element)))
            ((eq? element newer-names) "Newer")
            ((and (makevar-of element) emits) (makevar-fields (makevar-of element) (element)))
            ((and (makevar-of element) (not is-run)) (vector "Text" (element)))
            (else "Procedure")))
    (list (mark-fields (car recipe)) (map part (recipe-elements recipe)))))

(define (with-job job newer thunk)
  (at! (job-place job))
  (with-target (job-target job) (job-stem job) (job-prerequisites job) newer thunk))

;; Sends the graph and the options to mamfrom. Returns a table that maps the numbers used in
;; mamfrom's requests to jobs.
(define (send-graph goals nodes)
  (define jobs (make-hash-table))
  (define count 0)
  (define keys (if emits (overridable-strings) (make-hash-table)))
  (define (job-fields job)
    (hashv-set! jobs count job)
    (set! count (1+ count))
    (with-job job '()
              (lambda ()
                (list (1- count) (place-fields (job-place job)) (job-prerequisites job)
                        (map (lambda (recipe) (recipe-fields recipe keys)) (job-recipes job))))))
  (define (node-fields name place needs job offers)
    (list name (place-fields place) needs (if job (job-fields job) 'null) (map job-fields offers)))
  (let* ((place (here))
         (described (map-in-order (lambda (node) (apply node-fields node)) nodes)))
    (at! place)
    (flush-all-ports)
    (send-message (place-fields place) (verbosity)
                  (is-on 'ignore-errors) (is-on 'continue-on-error) (is-on 'no-execute)
                  (map (lambda (warning) (list (place-fields (car warning)) (cdr warning)))
                       (if emits (what-is-frozen keys) '()))
                  goals described)
    jobs))

;;; Answers

;; Converts the value that a recipe has returned to a pair: a mark such as `silent', and either an
;; exit status or a command.
(define (outcome mark result)
  (cond ((string? result) (escaped result) (cons mark result))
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
  ;; Flush every port, so that the next command sees everything that the script has written.
  (flush-all-ports)
  (send-message (mark-fields (list mark)) (if (string? result) 0 result) (if (string? result) result "")))

;; Asks mamfrom to build the graph, and serves its requests until the build is over. Returns whether
;; the build succeeded.
(define (hand-over goals nodes)
  (when is-building (refuse "a recipe cannot call execute"))
  (let ((jobs (send-graph goals nodes)) (place (here)))
    (set! is-building #t)
    (let serve ()
      (force-output output)
      (let ((request (read input)))
        (cond ((eof-object? request) (if emits (exit 0) (primitive-exit 0)))
              ((boolean? request) (set! is-building #f) (at! place) request)
              (else (let ((done (run-recipe (hashv-ref jobs (car request)) (cadr request) (cddr request))))
                      (answer (car done) (cdr done))
                      (serve))))))))
