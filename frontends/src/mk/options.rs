//! Parses mk's command line.

use bstr::ByteSlice;

use crate::error::{Error, Result, print_to_stderr};

#[derive(Default)]
pub struct Options {
    pub files: Vec<Vec<u8>>,
    pub assignments: Vec<Vec<u8>>,
    pub goals: Vec<Vec<u8>>,
    /// The files named with `-w`, which are treated as if they had just been modified.
    pub changed: Vec<Vec<u8>>,
    /// The letters after `-d`, which select the debugging output.
    pub debug: Vec<u8>,
    /// The value of the variable `MKFLAGS`: the options and assignments on the command line.
    pub flags: Vec<Vec<u8>>,
    pub remakes_all: bool,
    pub explains: bool,
    pub makes_intermediates: bool,
    pub keeps_going: bool,
    pub only_prints: bool,
    pub one_by_one: bool,
    pub only_touches: bool,
}

impl Options {
    pub fn parse(arguments: Vec<Vec<u8>>) -> Result<Options> {
        let mut options = Options::default();
        let mut arguments = arguments.into_iter().peekable();
        while let Some(word) = arguments.next_if(|word| word.starts_with(b"-")) {
            options.flags.push(word.clone());
            let mut letters = &word[1..];
            loop {
                let (&letter, rest) = letters.split_first().ok_or_else(usage)?;
                let mut value = || {
                    if rest.is_empty() {
                        arguments.next().ok_or_else(usage)
                    } else {
                        Ok(rest.to_vec())
                    }
                };
                match letter {
                    b'a' => {
                        options.remakes_all = true;
                        options.makes_intermediates = true;
                    }
                    b'e' => options.explains = true,
                    b'i' => options.makes_intermediates = true,
                    b'k' => options.keeps_going = true,
                    b'n' => options.only_prints = true,
                    b's' => options.one_by_one = true,
                    b't' => options.only_touches = true,
                    b'd' => options.debug.extend(if rest.is_empty() { b"egp" } else { rest }),
                    b'w' => options
                        .changed
                        .extend(value()?.fields_with(|c| ", \n".contains(c)).map(<[u8]>::to_vec)),
                    b'f' => {
                        let file = value()?;
                        if rest.is_empty() {
                            options.flags.push(file.clone());
                        }
                        options.files.push(file);
                    }
                    _ => return Err(usage()),
                }
                if rest.is_empty() || b"dfw".contains(&letter) {
                    break;
                }
                letters = rest;
            }
        }
        let operands = arguments.filter(|word| !word.is_empty());
        (options.assignments, options.goals) = operands.partition(|word| word.contains(&b'='));
        options.flags.extend(options.assignments.clone());
        Ok(options)
    }

    pub fn runs_recipes(&self) -> bool {
        !self.only_prints && !self.only_touches
    }
}

fn usage() -> Error {
    print_to_stderr(
        "Usage: mk [-f file] [-n] [-a] [-e] [-t] [-k] [-i] [-s] [-d[egp]] [-wtarget,...] [targets ...]",
    );
    Error::reported()
}
