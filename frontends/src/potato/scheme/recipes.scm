;;; Recipes, composers and automatic variables. A composer is a procedure such as ~ that joins its
;;; arguments into a command. An automatic variable, such as $@, describes the current target.

(define-module (mamfrom recipes)
  #:use-module (srfi srfi-1)
  #:use-module (mamfrom places)
  #:export (string-compose ignore-error-compose silent-compose always-execute-compose ~ ~- ~@ ~+ ~k
            target-name target-basename primary-prerequisite prerequisites newer-prerequisites
            $@ $* $< $^ $? $$^ $$?
            as-recipes is-marked recipe-elements element-text automatic? newer-names with-target))

;; While a recipe runs, this parameter holds a list of the target, its stem, its prerequisites, and
;; the prerequisites that are newer than the target. Otherwise it is #f.
(define context (make-parameter #f))

(define (with-target name stem prerequisites newer thunk)
  (parameterize ((context (list name stem prerequisites newer))) (thunk)))

(define (field index)
  (list-ref (or (context) '("" "" () ())) index))

(define (name) (field 0))
(define (stem) (field 1))
(define (primary) (if (null? (field 2)) "" (car (field 2))))
(define (all) (field 2))
(define (newer) (field 3))
(define (all-names) (string-join (all)))
(define (newer-names) (string-join (newer)))

;; Returns whether `element' is an automatic variable whose value is known before the build. That is
;; true of all of them except the list of newer prerequisites.
(define (automatic? element)
  (memq element (list name stem primary all all-names)))

;; Potato Make's manual describes the automatic variables as variables, but the real program defines
;; them as procedures. This macro supports both forms. While a recipe runs, the bare name evaluates
;; to the value. At other times it evaluates to the procedure, which a composer calls later.
(define-syntax-rule (define-automatic variable value procedure)
  (define-syntax variable
    (lambda (use)
      (syntax-case use ()
        ((_) #'(procedure))
        (_ (identifier? use) #'(if (context) (value) procedure))))))

(define-automatic target-name name name)
(define-automatic $@ name name)
(define-automatic target-basename stem stem)
(define-automatic $* stem stem)
(define-automatic primary-prerequisite primary primary)
(define-automatic $< primary primary)
(define-automatic prerequisites all all)
(define-automatic $^ all all-names)
(define-automatic $$^ all all)
(define-automatic newer-prerequisites newer newer)
(define-automatic $? newer newer-names)
(define-automatic $$? newer newer)

(define (element-text element)
  (cond ((string? element) element)
        ((procedure? element) (element-text (element)))
        ((unspecified? element) "")
        ((or (eq? element (all)) (eq? element (newer))) (string-join element))
        (else (object->string element display))))

;; Maps each procedure that a composer has created to the arguments of that composer.
(define elements-of (make-object-property))

(define (composer mark)
  (lambda elements
    (let ((command (lambda () (string-join (remove string-null? (map element-text elements))))))
      (set! (elements-of command)
            (map (lambda (element) (if (eq? element newer) newer-names element)) elements))
      (cons mark command))))

(define string-compose (composer 'default))
(define ignore-error-compose (composer 'ignore-error))
(define silent-compose (composer 'silent))
(define always-execute-compose (composer 'always-execute))
(define ~ string-compose)
(define ~- ignore-error-compose)
(define ~k ignore-error-compose)
(define ~@ silent-compose)
(define ~+ always-execute-compose)

(define (is-marked given)
  (and (pair? given) (memq (car given) '(default ignore-error silent always-execute))))

;; Converts `given' to the internal form of a recipe: a pair of a list of marks, such as `silent',
;; and a string or a procedure.
(define (as-recipe given)
  (cond ((or (string? given) (procedure? given)) (cons '() given))
        ((not given) (cons '(silent) "false"))
        ((is-marked given)
         (let ((inner (as-recipe (cdr given))))
           (cons (cons (car given) (car inner)) (cdr inner))))
        (else (refuse "a recipe is a string, a procedure or what a composer gives, not ~s" given))))

;; Converts a rule's recipes to the internal form. The recipe #t does nothing, so it is dropped.
(define (as-recipes given)
  (map as-recipe (delq #t given)))

(define (recipe-elements recipe)
  (or (and (procedure? (cdr recipe)) (elements-of (cdr recipe))) (list (cdr recipe))))
