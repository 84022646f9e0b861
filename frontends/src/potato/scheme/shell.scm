;;; Shell code, each piece on one line, for the answers that `steps.sh' reads.

(define-module (mamfrom shell)
  #:use-module (srfi srfi-1)
  #:use-module (mamfrom places)
  #:export (without-nul shell-word world))

(define first-environment (environ))
(define first-folder (getcwd))
;; Actions start where `execute' was called, so even a return to the first folder then needs a `cd'.
(define has-moved #f)
(define first-umask (umask))

(define name-characters
  (char-set-adjoin (char-set-intersection char-set:letter+digit char-set:ascii) #\_))

(define (without-nul text)
  (if (string-index text #\nul) (refuse "NUL character in ~s" text) text))

(define (shell-word text)
  (define (replaced text character new) (string-join (string-split text character) new))
  (let ((quoted (replaced (without-nul text) #\' "'\\''")))
    (string-append "'" (replaced quoted #\newline "'\"$mamfrom_newline\"'") "'")))

(define (name-in entry) (string-take entry (or (string-index entry #\=) 0)))

;; The entries of one environment that another lacks, if the shell can have such variables.
(define (only-in one other)
  (define (is-name text)
    (and (not (string-null? text))
         (not (char-numeric? (string-ref text 0)))
         (string-every name-characters text)))
  (filter (compose is-name name-in) (if (equal? one other) '() (lset-difference string=? one other))))

;; What the script has changed in its process, which its commands are to inherit.
(define (world)
  (define (command name word) (string-append name " " (shell-word word)))
  (unless (string=? (getcwd) first-folder) (set! has-moved #t))
  (let ((now (environ)))
    (string-join
     (append (map (lambda (entry) (command "unset" (name-in entry))) (only-in first-environment now))
             (map (lambda (entry) (command "export" entry)) (only-in now first-environment))
             (if has-moved (list (command "cd" (getcwd))) '())
             (if (= (umask) first-umask) '() (list (command "umask" (number->string (umask) 8)))))
     "; ")))
