//! Checks the system features that a case lists in its `needs:` header. If a feature is missing,
//! the case is skipped, because its failure would not be the implementation's bug.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result};
use mamake_common::mtime::{NewMtime, Symlinks, set_mtime};

use crate::support::suspension;

pub const NO_FRACTIONS: &str = "the file system does not keep such fractions of a second";
pub const NO_MEMORY_LIMIT: &str = "the system does not tell how much memory a run takes";

#[derive(Debug)]
pub struct SystemNeed {
    pub name: &'static str,
    pub reason_to_skip: &'static str,
    /// Code for `/bin/sh -c` that exits with 0 if the system has the feature.
    pub probe: &'static str,
}

static NEEDS: [SystemNeed; 12] = [
    SystemNeed {
        name: "aliases",
        reason_to_skip: "/bin/sh does not expand an alias in the script that defines it",
        probe: "alias nothing=\nnothing true",
    },
    SystemNeed {
        name: "case-in-substitution",
        reason_to_skip: "/bin/sh cannot read a case command within $(...)",
        probe: r#"[ "$(case x in x) echo y;; esac)" = y ]"#,
    },
    SystemNeed {
        name: "dev-fd",
        reason_to_skip: "there is no /dev/fd or no /dev/stdin",
        probe: r#"ls /dev/fd/1 && [ "$(echo x | cat /dev/stdin)" = x ]"#,
    },
    SystemNeed {
        name: "guile",
        reason_to_skip: "there is no Guile 3",
        probe: r#"for guile in guile-3.0 guile3.0 guile3 guile; do
            "$guile" -c '(exit (string>=? (version) "3"))' && exit; done"#,
    },
    SystemNeed {
        name: "high-bytes",
        reason_to_skip: "/bin/sh takes only ASCII in the C locale",
        probe: r#"printf 'printf %%s \351' | /bin/sh | od -b | grep 351"#,
    },
    SystemNeed {
        name: "ignored-sigchld",
        reason_to_skip: "neither env nor /bin/sh can start a program with SIGCHLD ignored",
        probe: r#"env --ignore-signal=CHLD true || { trap '' CHLD; exec awk 'BEGIN { exit !system("true") }'; }"#,
    },
    SystemNeed {
        name: "late-dates",
        reason_to_skip: "a file cannot be dated after 2038",
        probe: "f=${TMPDIR:-/tmp}/mamtest-date$$; trap 'rm -f \"$f\"' EXIT; set -C; \
                : > \"$f\" && touch -t 210001020000 \"$f\" && ls -l \"$f\" | grep ' 2100 '",
    },
    SystemNeed {
        name: "very-late-dates",
        reason_to_skip: "a file cannot be dated after 2106",
        probe: "f=${TMPDIR:-/tmp}/mamtest-date$$; trap 'rm -f \"$f\"' EXIT; set -C; \
                : > \"$f\" && touch -t 220001020000 \"$f\" && ls -l \"$f\" | grep ' 2200 '",
    },
    SystemNeed {
        name: "long-paths",
        reason_to_skip: "the system refuses a path of 1,400 bytes",
        probe: r#"ls -d "$(printf %01400d 0 | tr 0 /)""#,
    },
    SystemNeed {
        name: "process-table",
        reason_to_skip: "neither ps nor /proc shows processes and their arguments",
        probe: r#"set -f; set -- $(ps -o args= -p $$ || tr '\000' ' ' < /proc/$$/cmdline); [ "$2" = -c ]"#,
    },
    SystemNeed {
        name: "rm-from-path",
        reason_to_skip: "/bin/sh has an rm of its own, which PATH cannot replace",
        probe: "PATH=/dev/null; ! command -v rm",
    },
    SystemNeed {
        name: "x86",
        reason_to_skip: "the processor is not of the x86 family",
        probe: "case $(uname -m) in x86_64 | amd64 | i?86 | i86pc) ;; *) false ;; esac",
    },
];

impl SystemNeed {
    pub fn named(name: &str) -> Result<&'static SystemNeed> {
        NEEDS.iter().find(|need| need.name == name).with_context(|| {
            let names: Vec<&str> = NEEDS.iter().map(|need| need.name).collect();
            format!("unknown need '{name}': choose from {}", names.join(", "))
        })
    }

    /// Whether the system has this feature. The shell code in `probe` runs only once, and its answer
    /// is cached.
    fn is_met(&self) -> Result<bool> {
        static ANSWERS: Mutex<BTreeMap<&str, bool>> = Mutex::new(BTreeMap::new());
        let mut answers = ANSWERS.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(&is_met) = answers.get(self.name) {
            return Ok(is_met);
        }
        let is_met = self.run_probe()?;
        answers.insert(self.name, is_met);
        Ok(is_met)
    }

    fn run_probe(&self) -> Result<bool> {
        let mut shell = Command::new("/bin/sh");
        shell.args(["-c", self.probe]).env("LC_ALL", "C");
        shell.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
        Ok(suspension::prepare(&mut shell).status().context("cannot run /bin/sh")?.success())
    }
}

/// Returns the reason to skip a case, or `None` if it can run. The system must meet all `needs`.
/// `fractions` are the sub-second parts of the case's mtimes, in nanoseconds, and the file system of
/// `folder` must be able to store each of them exactly.
pub fn first_unmet(
    needs: &[&SystemNeed],
    fractions: impl IntoIterator<Item = u32>,
    folder: &Path,
) -> Result<Option<&'static str>> {
    for need in needs {
        if !need.is_met()? {
            return Ok(Some(need.reason_to_skip));
        }
    }
    for nanoseconds in fractions {
        if !keeps_fraction(folder, nanoseconds)? {
            return Ok(Some(NO_FRACTIONS));
        }
    }
    Ok(None)
}

/// Whether the file system of `folder` stores an mtime with this many nanoseconds exactly.
fn keeps_fraction(folder: &Path, nanoseconds: u32) -> Result<bool> {
    let file = tempfile::NamedTempFile::new_in(folder)?;
    let mtime = UNIX_EPOCH + Duration::new(1 << 30, nanoseconds);
    set_mtime(file.path(), NewMtime::At(mtime), Symlinks::Follow)?;
    Ok(file.path().metadata()?.modified()? == mtime)
}
