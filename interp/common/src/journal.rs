//! The records of the journal, in which the reference interpreter tells `mamtest` what a Mamfile
//! declares and when each action starts and ends. The journal is not a stable interface.
//!
//! The environment variable `MAMAKE_JOURNAL` names a folder with two FIFOs. The reference writes
//! records to one FIFO, and the reader writes replies to the other. After some records the reference
//! pauses until it gets a reply of one byte. These pauses let the reader tell which action has caused
//! each access to a file.
//!
//! In the FIFO, a record consists of its length and then its fields. NUL bytes separate the fields.

use bstr::ByteSlice;

pub const VARIABLE: &str = "MAMAKE_JOURNAL";
pub const RECORDS_FIFO: &str = "records";
pub const REPLIES_FIFO: &str = "replies";

/// The answer that `mamtest` sends for a record. After some kinds of record (see `Record::needs_reply`),
/// the reference interpreter does not continue until it has this answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Reply {
    Continue = b'\n',
    /// The interpreter must not run the action that it has just announced, because `mamtest` has
    /// restored the action's outputs from an earlier build.
    Skip = b's',
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Record<'a> {
    RunStarted(RunStart<'a>),
    RunEnded,
    /// The block of `rule` has begun, and its file has been looked up.
    RuleOpened {
        rule: &'a [u8],
    },
    RuleMade(MadeRule<'a>),
    /// `rule` depends on `prerequisite`, whose mtime now counts in deciding whether `rule` is due.
    Dependency {
        rule: &'a [u8],
        prerequisite: &'a [u8],
    },
    /// The interpreter itself, not an action, reads `file` for a line such as `incl` in the block of
    /// `rule`.
    FileRead {
        rule: &'a [u8],
        file: &'a [u8],
        at: Line<'a>,
    },
    /// After variable expansion, the operand of a Mamfile line began or ended with blanks, which the
    /// interpreter strips. `operand` still has them.
    Trimmed {
        operand: &'a [u8],
    },
    ActionStarted(ActionStart<'a>),
    ActionEnded {
        has_succeeded: bool,
    },
    /// A line has waited for the action of `target`, or for all actions if `target` is empty.
    Waited {
        target: &'a [u8],
        at: Line<'a>,
    },
}

/// A line of a Mamfile. If `file` is a relative path, it is relative to the working directory of the
/// run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Line<'a> {
    pub file: &'a [u8],
    pub number: usize,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RunStart<'a> {
    /// The working directory.
    pub folder: &'a [u8],
    pub mamfile: &'a [u8],
    /// The values of `INSTALLROOT` and `PACKAGEROOT`, which are empty if they are not set.
    pub install_root: &'a [u8],
    pub package_root: &'a [u8],
    /// Whether an action may succeed without creating its target. Its rule then counts as made just
    /// now, so the rules that depend on it become due.
    pub allows_missing_targets: bool,
    /// How many actions `-j` would let run at once.
    pub slots: usize,
    /// The folders in which the viewpath looks for source files.
    pub source_folders: Vec<&'a [u8]>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MadeRule<'a> {
    pub name: &'a [u8],
    /// The path at which the rule's file was found, if that path differs from the rule's name.
    pub found_elsewhere: Option<&'a [u8]>,
    pub opened_at: Line<'a>,
    pub done_at: Line<'a>,
    pub is_virtual: bool,
    /// Whether the rule has an action, or the attribute `generated`.
    pub is_generated: bool,
    /// Whether the rule has the attribute `ignore`.
    pub is_ignored: bool,
    /// Whether the rule has the attribute `dontcare`.
    pub is_optional: bool,
}

/// An action that is about to start. The compiler probe, which examines the C compiler, is reported as
/// an action too. Its `target` is empty, and its `script` has no set-up code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ActionStart<'a> {
    pub target: &'a [u8],
    /// Whether `-j` could run the action in the background.
    pub may_overlap: bool,
    /// All the code that the shell gets. It consists of the interpreter's set-up code (the prelude),
    /// the code from `shim` lines, and the action.
    pub script: &'a [u8],
    /// The part of `script` that follows the interpreter's set-up code.
    pub code: &'a [u8],
    /// The line of the rule's `make`.
    pub at: Line<'a>,
    pub is_virtual: bool,
}

impl<'a> Record<'a> {
    /// Whether the reference pauses after this record until it has a `Reply`.
    pub fn needs_reply(&self) -> bool {
        matches!(
            self,
            Record::RunStarted(_)
                | Record::RunEnded
                | Record::ActionStarted(_)
                | Record::ActionEnded { .. }
        )
    }

    /// Appends the record to `output`, with its length before it.
    pub fn encode(&self, output: &mut Vec<u8>) {
        let fields = match self {
            Record::RunStarted(run) => {
                let fields = Fields::new("run")
                    .text(run.folder)
                    .text(run.mamfile)
                    .text(run.install_root)
                    .text(run.package_root)
                    .flag(run.allows_missing_targets)
                    .number(run.slots);
                run.source_folders.iter().copied().fold(fields, Fields::text)
            }
            Record::RunEnded => Fields::new("over"),
            Record::RuleOpened { rule } => Fields::new("open").text(rule),
            Record::RuleMade(rule) => Fields::new("rule")
                .text(rule.name)
                .text(rule.found_elsewhere.unwrap_or_default())
                .line(rule.opened_at)
                .line(rule.done_at)
                .flag(rule.is_virtual)
                .flag(rule.is_generated)
                .flag(rule.is_ignored)
                .flag(rule.is_optional),
            Record::Dependency { rule, prerequisite } => {
                Fields::new("needs").text(rule).text(prerequisite)
            }
            Record::FileRead { rule, file, at } => {
                Fields::new("read").text(rule).text(file).line(*at)
            }
            Record::Trimmed { operand } => Fields::new("trimmed").text(operand),
            Record::ActionStarted(action) => Fields::new("start")
                .text(action.target)
                .flag(action.may_overlap)
                .text(action.script)
                .number(action.code.len())
                .line(action.at)
                .flag(action.is_virtual),
            Record::ActionEnded { has_succeeded } => Fields::new("end").flag(*has_succeeded),
            Record::Waited { target, at } => Fields::new("wait").text(target).line(*at),
        };
        output.extend(fields.0.len().to_ne_bytes());
        output.extend(fields.0);
    }

    /// Decodes the fields that `split_fields` has returned. Returns `None` if they do not form a
    /// record that this release knows.
    pub fn decode(fields: &[&'a [u8]]) -> Option<Record<'a>> {
        let (kind, fields) = fields.split_first()?;
        let mut fields = FieldReader(fields.iter());
        Some(match *kind {
            b"run" => Record::RunStarted(RunStart {
                folder: fields.text()?,
                mamfile: fields.text()?,
                install_root: fields.text()?,
                package_root: fields.text()?,
                allows_missing_targets: fields.flag()?,
                slots: fields.number()?,
                source_folders: fields.0.copied().collect(),
            }),
            b"over" => Record::RunEnded,
            b"open" => Record::RuleOpened { rule: fields.text()? },
            b"rule" => Record::RuleMade(MadeRule {
                name: fields.text()?,
                found_elsewhere: Some(fields.text()?).filter(|path| !path.is_empty()),
                opened_at: fields.line()?,
                done_at: fields.line()?,
                is_virtual: fields.flag()?,
                is_generated: fields.flag()?,
                is_ignored: fields.flag()?,
                is_optional: fields.flag()?,
            }),
            b"needs" => Record::Dependency { rule: fields.text()?, prerequisite: fields.text()? },
            b"read" => {
                Record::FileRead { rule: fields.text()?, file: fields.text()?, at: fields.line()? }
            }
            b"trimmed" => Record::Trimmed { operand: fields.text()? },
            b"start" => {
                let target = fields.text()?;
                let may_overlap = fields.flag()?;
                let script = fields.text()?;
                let prelude_length = script.len().checked_sub(fields.number()?)?;
                Record::ActionStarted(ActionStart {
                    target,
                    may_overlap,
                    script,
                    code: &script[prelude_length..],
                    at: fields.line()?,
                    is_virtual: fields.flag()?,
                })
            }
            b"end" => Record::ActionEnded { has_succeeded: fields.flag()? },
            b"wait" => Record::Waited { target: fields.text()?, at: fields.line()? },
            _ => return None,
        })
    }
}

/// If `bytes` begins with a complete record, returns its fields and the bytes that follow it.
pub fn split_fields(bytes: &[u8]) -> Option<(Vec<&[u8]>, &[u8])> {
    let (length, rest) = bytes.split_first_chunk()?;
    let (record, rest) = rest.split_at_checked(usize::from_ne_bytes(*length))?;
    Some((record.split(|&byte| byte == 0).collect(), rest))
}

/// The fields of a record that is being encoded.
struct Fields(Vec<u8>);

impl Fields {
    fn new(kind: &str) -> Fields {
        Fields(kind.into())
    }

    fn text(mut self, text: &[u8]) -> Fields {
        self.0.push(0);
        self.0.extend_from_slice(text);
        self
    }

    fn flag(self, flag: bool) -> Fields {
        self.text(if flag { b"y" } else { b"" })
    }

    fn number(self, number: usize) -> Fields {
        self.text(number.to_string().as_bytes())
    }

    fn line(self, line: Line) -> Fields {
        self.text(line.file).number(line.number)
    }
}

/// The fields of a record that are still to be decoded.
struct FieldReader<'list, 'a>(std::slice::Iter<'list, &'a [u8]>);

impl<'a> FieldReader<'_, 'a> {
    fn text(&mut self) -> Option<&'a [u8]> {
        self.0.next().copied()
    }

    fn flag(&mut self) -> Option<bool> {
        Some(!self.text()?.is_empty())
    }

    fn number(&mut self) -> Option<usize> {
        self.text()?.to_str().ok()?.parse().ok()
    }

    fn line(&mut self) -> Option<Line<'a>> {
        Some(Line { file: self.text()?, number: self.number()? })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kind_of_record_is_decoded_as_it_was_written_and_only_when_it_is_complete() {
        let at = Line { file: b"Mamfile", number: 7 };
        let records = [
            Record::RunStarted(RunStart {
                folder: b"/build",
                mamfile: b"Mamfile",
                install_root: b"/root",
                package_root: b"",
                allows_missing_targets: true,
                slots: 4,
                source_folders: vec![b"/one", b"/two"],
            }),
            Record::RuleOpened { rule: b"a" },
            Record::Dependency { rule: b"a", prerequisite: b"b\xff" },
            Record::FileRead { rule: b"", file: b"header", at },
            Record::Trimmed { operand: b" x " },
            Record::ActionStarted(ActionStart {
                target: b"a",
                may_overlap: true,
                script: b"set -x\ntouch a",
                code: b"touch a",
                at,
                is_virtual: false,
            }),
            Record::ActionEnded { has_succeeded: false },
            Record::RuleMade(MadeRule {
                name: b"a",
                found_elsewhere: Some(b"/one/a"),
                opened_at: at,
                done_at: Line { file: b"other", number: 9 },
                is_virtual: false,
                is_generated: true,
                is_ignored: false,
                is_optional: true,
            }),
            Record::Waited { target: b"", at },
            Record::RunEnded,
        ];
        for record in records {
            let mut bytes = Vec::new();
            record.encode(&mut bytes);
            assert_eq!(split_fields(&bytes[..bytes.len() - 1]), None);
            bytes.extend(b"next");
            let (fields, rest) = split_fields(&bytes).unwrap();
            assert_eq!((Record::decode(&fields), rest), (Some(record), &b"next"[..]));
        }
        assert_eq!(Record::decode(&[b"wait", b"a"]), None);
    }
}
