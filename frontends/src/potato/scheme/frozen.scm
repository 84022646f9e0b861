;;; For --emit, finds the values and calls that are frozen: the script evaluates them now, and the
;;; Mamfile cannot evaluate them again.

(define-module (mamfrom frozen)
  #:use-module (srfi srfi-1)
  #:use-module (mamfrom makevars)
  #:use-module (mamfrom places)
  #:use-module (mamfrom recipes)
  #:use-module (mamfrom rules)
  #:export (watch-for-freezing! overridable-strings what-is-frozen))

;; The common Guile procedures that read or change something outside the script.
(define external-procedures
  '(getenv environ system system* open-pipe open-pipe* open-input-pipe open-output-pipe
    file-exists? stat access? opendir scandir ftw nftw file-system-fold file-system-tree
    open-file open-input-file call-with-input-file with-input-from-file
    open-output-file call-with-output-file with-output-to-file
    mkdir copy-file rename-file delete-file symlink current-time uname))

;; The calls of those procedures so far, newest first. Each entry pairs a file and line with a
;; warning.
(define calls '())

(define (watch-for-freezing!)
  (record-references!)
  (watch-calls! external-procedures
                (lambda (name)
                  (let ((warning (simple-format #f "~a has run now, and will not in the Mamfile" name)))
                    (set! calls (acons (here) warning calls))))))

;; Returns a table that maps strings to the names of makevars. It holds each result of `reference'
;; that is used unchanged in a recipe and still equals the makevar's value. In the Mamfile,
;; NAME=VALUE can override exactly these strings.
(define (overridable-strings)
  (let ((used (make-hash-table)) (keys (make-hash-table)))
    (for-each (lambda (element) (hashq-set! used element #t))
              (append-map recipe-elements (all-recipes)))
    (for-each (lambda (recorded)
                (let ((text (first recorded)) (entry (hash-ref %makevars (second recorded))))
                  (when (and (hashq-ref used text) (equal? text (if entry (car entry) "")))
                    (hashq-set! keys text (second recorded)))))
              (references))
    keys))

;; Returns the warnings, each paired with its file and line. `keys' is the result of
;; `overridable-strings'.
(define (what-is-frozen keys)
  (define (warning text key place)
    (and (not (hashq-ref keys text))
         (cons place (simple-format #f "~a is frozen here, so ~a=VALUE will not change it" key key))))
  (reverse (append (filter-map (lambda (recorded) (apply warning recorded)) (references)) calls)))
