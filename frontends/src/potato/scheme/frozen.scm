;;; What a Mamfile to keep cannot work out again.

(define-module (mamfrom frozen)
  #:use-module (srfi srfi-1)
  #:use-module (mamfrom makevars)
  #:use-module (mamfrom places)
  #:use-module (mamfrom recipes)
  #:use-module (mamfrom rules)
  #:export (watch-for-freezing! overridable-strings what-is-frozen))

;; Guile's usual ways to the world outside.
(define worldly
  '(getenv environ system system* open-pipe open-pipe* open-input-pipe open-output-pipe
    file-exists? stat access? opendir scandir ftw nftw file-system-fold file-system-tree
    open-file open-input-file call-with-input-file with-input-from-file
    open-output-file call-with-output-file with-output-to-file
    mkdir copy-file rename-file delete-file symlink current-time uname))

;; Each is a place, paired with its warning. The latest is first.
(define calls '())

(define (watch-for-freezing!)
  (note-references!)
  (watch-calls! worldly
                (lambda (name)
                  (let ((warning (simple-format #f "~a has run now, and will not in the Mamfile" name)))
                    (set! calls (acons (here) warning calls))))))

;; The results of `reference' that have gone straight into a recipe, and are still what their
;; makevar holds. The table has the key of each.
(define (overridable-strings)
  (let ((used (make-hash-table)) (keys (make-hash-table)))
    (for-each (lambda (element) (hashq-set! used element #t))
              (append-map recipe-elements (all-recipes)))
    (for-each (lambda (noted)
                (let ((text (first noted)) (entry (hash-ref %makevars (second noted))))
                  (when (and (hashq-ref used text) (equal? text (if entry (car entry) "")))
                    (hashq-set! keys text (second noted)))))
              (references))
    keys))

(define (what-is-frozen keys)
  (define (warning text key place)
    (and (not (hashq-ref keys text))
         (cons place (simple-format #f "~a is frozen here, so ~a=VALUE will not change it" key key))))
  (reverse (append (filter-map (lambda (noted) (apply warning noted)) (references)) calls)))
