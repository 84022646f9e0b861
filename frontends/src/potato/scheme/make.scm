;;; The module (potato make), which is the public interface that scripts import.

(define-module (potato make)
  #:use-module (srfi srfi-1)
  #:use-module (mamfrom graph)
  #:use-module (mamfrom link)
  #:use-module (mamfrom makevars)
  #:use-module (mamfrom options)
  #:use-module (mamfrom recipes)
  #:use-module (mamfrom rules)
  #:export (initialize execute)
  #:re-export (%makevars assign lazy-assign reference reference-func := ?= $ $$ Q
               target-rule suffix-rule : -> → %target-rule-list %suffix-rule-list
               string-compose ignore-error-compose silent-compose always-execute-compose ~ ~- ~@ ~+ ~k
               target-name target-basename primary-prerequisite prerequisites newer-prerequisites
               $@ $* $< $^ $? $$^ $$?))

(define is-initialized #f)
(define has-executed #f)
(define has-failed #f)

(define (add-builtins!)
  (define (compile source) (~ ($$ CC) ($$ CFLAGS) "-c" source))
  (define yacc (~ ($$ YACC) ($$ YFLAGS) $<))
  (define lex (~ ($$ LEX) ($$ LFLAGS) $<))
  (import-makevars! '("MAKE=make" "AR=ar" "ARFLAGS=-rv" "YACC=yacc" "YFLAGS=" "LEX=lex" "LFLAGS="
                      "LDFLAGS=" "CC=gcc" "CFLAGS=-g -O2" "FC=gfortran" "FFLAGS=-g -O2")
                    'built-in)
  ;; When several rules match, the one that is defined later is preferred.
  (-> ".l" ".c" lex (~ "mv lex.yy.c" $@))
  (-> ".y" ".c" yacc (~ "mv y.tab.c" $@))
  (-> ".l" ".o" lex (compile "lex.yy.c") "rm -f lex.yy.c" (~ "mv lex.yy.o" $@))
  (-> ".y" ".o" yacc (compile "y.tab.c") "rm -f y.tab.c" (~ "mv y.tab.o" $@))
  (-> ".f90" ".o" (~ ($$ FC) ($$ FFLAGS) "-c" $<))
  (-> ".c" ".o" (compile $<)))

(define (named-targets)
  (remove (lambda (word) (string-index word #\=)) (operands)))

;; Reads the options and the initial makevars, and returns the targets named on the command line. A
;; second call first discards all makevars and rules.
(define* (initialize #:optional words)
  (when is-initialized
    (hash-clear! %makevars)
    (forget-rules!))
  (set! is-initialized #t)
  (read-options! (if (null? words) (list (car (command-line))) (or words (command-line))))
  (when (option 'builtins) (add-builtins!))
  (when (or (option 'environment) (option 'elevate-environment))
    (import-makevars! (environ) 'environment))
  (import-makevars! (makeflags) 'makeflags)
  (import-makevars! (operands) 'command-line)
  (named-targets))

(define (build goals)
  (call-with-values (lambda () (graph-for goals)) hand-over))

(define* (execute #:key (targets '()))
  (unless is-initialized (initialize))
  (set! has-executed #t)
  (let* ((goals (or (find pair? (list targets (named-targets))) (delq #f (list (first-target)))))
         (go-on (lambda (goal has-succeeded)
                  (and (or has-succeeded (option 'continue-on-error)) (build (list goal)) has-succeeded)))
         (has-succeeded (if (is-emitting) (build goals) (fold go-on #t goals))))
    (when (null? goals) (warning "there is no target to build"))
    (unless has-succeeded (set! has-failed #t))
    has-succeeded))

;; Runs at the end of the script, and calls `execute' if the script has not done so. Returns whether
;; every build succeeded.
(define (finish)
  (unless has-executed (execute))
  (not has-failed))
