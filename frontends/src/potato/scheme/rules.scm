;;; Stores the script's rules, and finds the rules that can make a given target.

(define-module (mamfrom rules)
  #:use-module (srfi srfi-1)
  #:use-module (mamfrom options)
  #:use-module (mamfrom places)
  #:use-module (mamfrom recipes)
  #:export (target-rule suffix-rule : -> → %target-rule-list %suffix-rule-list
            forget-rules! all-recipes first-target target-job suffix-jobs
            job-target job-stem job-prerequisites job-rule job-recipes job-place))

;; A rule is a list of its target, its prerequisites, its recipes, and its file and line. In a
;; suffix rule, the first two are the target suffix and the source suffix. The lists of rules below
;; have the newest rule first.
(define target-rules '())
(define suffix-rules '())
(define by-name (make-hash-table))
(define by-predicate '())

(define-syntax %target-rule-list (identifier-syntax (reverse target-rules)))
(define-syntax %suffix-rule-list (identifier-syntax (reverse suffix-rules)))

(define (forget-rules!)
  (set! target-rules '())
  (set! suffix-rules '())
  (set! by-predicate '())
  (hash-clear! by-name))

(define (check what value)
  (unless (or (string? value) (procedure? value))
    (refuse "~a is a string or a procedure, not ~s" what value)))

(define* (target-rule name #:optional (prerequisites '()) . recipes)
  (check "a target" name)
  (unless (list? prerequisites)
    (refuse "the prerequisites of ~s are a list, not ~s" name prerequisites))
  (for-each (lambda (each) (check "a prerequisite" each)) prerequisites)
  (let ((rule (list name prerequisites (as-recipes recipes) (here))))
    (set! target-rules (cons rule target-rules))
    (cond ((procedure? name) (set! by-predicate (cons rule by-predicate)))
          (else (when (hash-ref by-name name)
                  (warning (string-append "this replaces an earlier rule for '" name "'")))
                (hash-set! by-name name rule)))))

(define (suffix-rule source target . recipes)
  (check "a suffix" source)
  (check "a suffix" target)
  (if (equal? source target)
      (complain "warning: this rule is ignored, since its suffixes are the same")
      (set! suffix-rules (cons (list target source (as-recipes recipes) (here)) suffix-rules))))

(define : target-rule)
(define -> suffix-rule)
(define → suffix-rule)

(define (all-recipes)
  (append-map third (append target-rules suffix-rules)))

(define (first-target)
  (find string? (map car %target-rule-list)))

;; A job is a rule as it applies to one target.
(define job list)
(define job-target first)
(define job-stem second)
(define job-prerequisites third)
(define job-rule fourth)
(define (job-recipes job) (third (job-rule job)))
(define (job-place job) (fourth (job-rule job)))

(define (without-suffix name)
  (let ((dot (string-rindex name #\.)))
    (if (and dot (not (string-index name #\/ dot))) (string-take name dot) name)))

;; Calls a procedure that belongs to `rule'. The current place is first set to the rule's file and
;; line, so that an error is reported there unless the procedure records a more exact place.
(define (ask rule procedure . arguments)
  (at! (fourth rule))
  (apply procedure arguments))

(define (ask-name rule . call)
  (let ((name (apply ask rule call)))
    (at! (fourth rule))
    (if (string? name) name (refuse "a procedure of this rule gives ~s, where a name is needed" name))))

(define (target-job name is-goal)
  (let ((rule (or (hash-ref by-name name)
                  (and (not is-goal) (find (lambda (rule) (ask rule (car rule) name)) by-predicate))))
        (stem (without-suffix name)))
    (define (named given)
      (if (string? given) given (with-target name stem '() '() (lambda () (ask-name rule given)))))
    (and rule (job name stem (map-in-order named (second rule)) rule))))

(define (suffix-jobs name)
  (define (apply-rule rule)
    (let ((target (first rule)) (source (second rule)))
      (and (if (string? target) (string-suffix? target name) (ask rule target name))
           (let ((stem (if (string? target)
                           (string-drop-right name (string-length target))
                           (without-suffix name))))
             (job name stem
                  (list (if (string? source) (string-append stem source) (ask-name rule source name)))
                  rule)))))
  (filter-map apply-rule suffix-rules))
