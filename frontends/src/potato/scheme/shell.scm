;;; Shell code, each piece on one line, for the answers that `steps.sh' reads.

(define-module (mamfrom shell)
  #:use-module (srfi srfi-1)
  #:use-module (mamfrom places)
  #:export (without-nul shell-word world))

(define (without-nul text)
  (if (string-index text #\nul) (refuse "NUL character in ~s" text) text))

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
