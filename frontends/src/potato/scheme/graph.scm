;;; Builds the dependency graph by following the rules from the goals. This module reads no mtimes
;;; and runs no recipes. A job is a rule applied to one target; see rules.scm.

(define-module (mamfrom graph)
  #:use-module (srfi srfi-1)
  #:use-module (mamfrom places)
  #:use-module (mamfrom rules)
  #:export (graph-for))

(define max-depth 20000)
(define max-name-length 4096)
(define max-candidates 10000)

(define (source-of job) (car (job-prerequisites job)))

;; Chooses among `jobs', the suffix rules that match one target. A breadth-first search finds the
;; shortest chain of suffix rules that ends at an existing file or a target rule, and the result is
;; the first job of that chain, or #f. A chain never uses a rule twice, and never passes through a
;; target that is still being visited, which would be a cycle.
(define (chosen-job jobs is-open)
  (define seen (make-hash-table))
  (define count 0)
  (define (is-new chain)
    (let ((source (source-of (car chain))))
      (and (not (is-open source))
           (not (hash-ref seen source))
           (hash-set! seen source #t))))
  (define (is-grounded chain)
    (let ((source (source-of (car chain))))
      (or (file-exists? source) (target-job source #f))))
  (define (longer chain)
    (define (may-follow job)
      (and (not (any (lambda (earlier) (eq? (job-rule earlier) (job-rule job))) chain))
           ;; A rule with an empty target suffix matches every name. Within a chain, it is applied
           ;; only to names that have no suffix.
           (not (and (string=? (job-stem job) (job-target job))
                     (string-index (basename (job-target job)) #\.)))))
    (set! count (1+ count))
    (when (> count max-candidates)
      (refuse "the suffix rules offer more than ~a sources for '~a'" max-candidates (job-target (car jobs))))
    (map (lambda (job) (cons job chain)) (filter may-follow (suffix-jobs (source-of (car chain))))))
  (let search ((chains (map list jobs)))
    (let ((chains (filter is-new chains)))
      (cond ((null? chains) #f)
            ((find is-grounded chains) => last)
            (else (search (append-map longer chains)))))))

;; Returns two values: the node numbers of the goals, and the list of nodes, in which each node
;; comes after its prerequisites. A node is a list of its name, its file and line, the numbers of
;; its prerequisites, its job or #f, and its fallback jobs. Only a missing file without a job has
;; fallback jobs: the suffix rules that could make it if an earlier recipe creates their source.
(define (graph-for goals)
  (define numbers (make-hash-table))
  (define nodes '())
  (define count 0)
  (define (is-open name) (eq? (hash-ref numbers name) 'open))
  (define (visit name path depth place)
    (at! place)
    (cond ((is-open name)
           (refuse "'~a' needs itself: ~a" name
                   (string-join (member name (reverse (cons name path))) " -> ")))
          ((hash-ref numbers name))
          ((> depth max-depth) (refuse "prerequisites nest too deeply: the limit is ~a" max-depth))
          ((or (> (string-length name) max-name-length) (string-null? name))
           (refuse "a name must have 1 to ~a characters" max-name-length))
          (else (add name path depth place))))
  (define (add name path depth place)
    (hash-set! numbers name 'open)
    (let* ((own (target-job name (null? path)))
           (offers (if own '() (suffix-jobs name)))
           (job (or own (and (pair? offers) (chosen-job offers is-open))))
           (place (if job (job-place job) place))
           (needs (map-in-order (lambda (other) (visit other (cons name path) (1+ depth) place))
                                (if job (job-prerequisites job) '()))))
      (set! nodes (cons (list name place needs job (if (or job (file-exists? name)) '() offers)) nodes))
      (hash-set! numbers name count)
      (set! count (1+ count))
      (1- count)))
  (let* ((place (here))
         (goal-numbers (map-in-order (lambda (goal) (visit goal '() 0 place)) goals)))
    (at! place)
    (values goal-numbers (reverse nodes))))
