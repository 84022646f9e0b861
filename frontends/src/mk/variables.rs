//! mk's variables, each a list of words, and the words that a line expands to.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use bstr::ByteSlice;
use indexmap::IndexMap;

use super::syntax::{Syntax, SyntaxError, Token};
use crate::emit::phrase::Phrase;
use crate::fault::Result;
use crate::script::{Script, command_words, may_call};
use crate::source::{Environment, MAX_BYTES, Output, World, variables_of};

/// They exist only in a recipe.
#[rustfmt::skip]
pub const OF_RECIPES: [&str; 18] = [
    "target", "prereq", "stem", "alltarget", "newprereq", "newmember", "nproc", "pid",
    "stem0", "stem1", "stem2", "stem3", "stem4", "stem5", "stem6", "stem7", "stem8", "stem9",
];
const DEEPEST_SUBSTITUTION: usize = 50;
/// What a word costs beyond its text.
const WORD_BYTES: usize = 32;

pub type Words = Vec<Vec<u8>>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Setter {
    Environment,
    Mk,
    Mkfile,
    CommandLine,
}

pub struct Variable {
    pub words: Words,
    pub setter: Setter,
    pub is_exported: bool,
}

pub struct Variables {
    pub all: IndexMap<Vec<u8>, Variable>,
    /// Those that the latest line has used, each with its value if that is the environment's.
    pub used: RefCell<BTreeMap<Vec<u8>, Option<Vec<u8>>>>,
    bytes_expanded: Cell<usize>,
}

impl Variables {
    pub fn new(mut environment: Environment) -> Variables {
        environment.retain(|name, _| !OF_RECIPES.map(str::as_bytes).contains(&&name[..]));
        let variable =
            |value| Variable { words: vec![value], setter: Setter::Environment, is_exported: true };
        let all = environment.into_iter().map(|(name, value)| (name, variable(value))).collect();
        Variables { all, used: RefCell::default(), bytes_expanded: Cell::new(0) }
    }

    /// Returns whether it has taken effect: the command line overrides every assignment in a mkfile.
    pub fn set(&mut self, name: &[u8], words: Words, setter: Setter) -> bool {
        let fresh = || Variable { words: Words::new(), setter, is_exported: true };
        let variable = self.all.entry(name.to_vec()).or_insert_with(fresh);
        let takes_effect = variable.setter != Setter::CommandLine || setter == Setter::CommandLine;
        if takes_effect {
            (variable.words, variable.setter) = (words, setter);
        }
        takes_effect
    }

    /// Carries out `NAME=$NAME MORE` or `NAME=MORE $NAME` without copying the old words, which would
    /// make a long series of them quadratic. Returns false if `value` has another form.
    pub fn extend(
        &mut self,
        name: &[u8],
        value: &[u8],
        syntax: Syntax,
    ) -> Result<bool, SyntaxError> {
        if self.all.get(name).is_none_or(|variable| variable.setter != Setter::Mkfile) {
            return Ok(false);
        }
        let mut tokens = syntax.tokens(value)?;
        while tokens.pop_if(|token| matches!(token, Token::Blank)).is_some() {}
        let start = tokens.iter().take_while(|token| matches!(token, Token::Blank)).count();
        let (more, place) = match &tokens[start..] {
            [Token::Variable(old), Token::Blank, more @ ..] if *old == name => {
                (more, self.get(name).len())
            }
            [more @ .., Token::Blank, Token::Variable(old)] if *old == name => (more, 0),
            _ => return Ok(false),
        };
        let more = self.words_of_tokens(more, syntax, 0)?;
        drop(self.all[name].words.splice(place..place, more));
        Ok(true)
    }

    pub fn get(&self, name: &[u8]) -> &[Vec<u8>] {
        let variable = self.all.get(name).filter(|variable| variable.words != [b""]);
        let inherited = variable.filter(|variable| variable.setter == Setter::Environment);
        self.used
            .borrow_mut()
            .insert(name.to_vec(), inherited.map(|variable| variable.words.concat()));
        variable.map_or(&[], |variable| &variable.words)
    }

    pub fn number(&self, name: &str) -> Option<usize> {
        self.all.get(name.as_bytes())?.words.first()?.trim_ascii().to_str().ok()?.parse().ok()
    }

    /// For a shell that is to run `code`.
    pub fn environment(
        &self,
        world: &dyn World,
        syntax: Syntax,
        code: &[u8],
    ) -> Result<Environment> {
        let exported = self.all.iter().filter(|(_, variable)| variable.is_exported);
        let mut environment: Environment = exported
            .filter_map(|(name, variable)| syntax.exported(name, &variable.words))
            .collect();
        if self.command_words(code).iter().any(|word| may_call(word, "mk")) {
            let search_path =
                environment.entry(b"PATH".to_vec()).or_insert(b"/usr/bin:/bin".to_vec());
            *search_path = world.path_with_mk(search_path)?;
        }
        Ok(environment)
    }

    /// The words of `code`, with those of its variables in their place.
    pub fn command_words(&self, code: &[u8]) -> Words {
        let code = code.replace("${", "$");
        let words = command_words(&code).flat_map(|word| {
            let variable = word.strip_prefix(b"$").and_then(|name| self.all.get(name));
            variable.map_or_else(|| vec![word.to_vec()], |variable| variable.words.clone())
        });
        words.collect()
    }

    pub fn output_of(&self, world: &dyn World, shell: &[Vec<u8>], code: &[u8]) -> Result<Output> {
        let environment = self.environment(world, Syntax::of(shell), code)?;
        let shell = [shell, &[b"-c".to_vec()]].concat();
        world.output_of(Script { shell, code, variables: variables_of(&environment) })
    }

    pub fn words(&self, text: &[u8], syntax: Syntax) -> Result<Words, SyntaxError> {
        self.words_within(text, syntax, 0)
    }

    fn words_within(
        &self,
        text: &[u8],
        syntax: Syntax,
        depth: usize,
    ) -> Result<Words, SyntaxError> {
        self.words_of_tokens(&syntax.tokens(text)?, syntax, depth)
    }

    /// Text next to a list joins its first or its last word.
    fn words_of_tokens(
        &self,
        tokens: &[Token],
        syntax: Syntax,
        depth: usize,
    ) -> Result<Words, SyntaxError> {
        let (mut words, mut open, mut size) = (Words::new(), Vec::new(), 0);
        for token in tokens {
            let substituted;
            let list = match token {
                Token::Blank => &[Vec::new(), Vec::new()][..],
                Token::Text(text) => std::slice::from_ref(text),
                Token::Variable(name) => self.get(name),
                Token::Substitution(name, patterns) => {
                    substituted = self.substitute(name, patterns, syntax, depth + 1)?;
                    &substituted
                }
            };
            for (index, word) in list.iter().enumerate() {
                if index > 0 && !open.is_empty() {
                    words.push(std::mem::take(&mut open));
                }
                self.spend(&mut size, word.len() + WORD_BYTES)?;
                open.extend(word);
            }
        }
        words.extend((!open.is_empty()).then_some(open));
        Ok(words)
    }

    fn spend(&self, size: &mut usize, bytes: usize) -> Result<(), SyntaxError> {
        *size += bytes;
        self.bytes_expanded.update(|spent| spent + bytes);
        if *size > MAX_BYTES || self.bytes_expanded.get() > 8 * MAX_BYTES {
            return Err(
                "variables expand to too much: the limit is 64 MiB a line, and 512 MiB in all"
                    .to_owned(),
            );
        }
        Ok(())
    }

    /// `patterns` is `A%B=C%D`. A word that does not match stays, and so does one whose stem alone would
    /// be left, if that is empty.
    fn substitute(
        &self,
        name: &[u8],
        patterns: &[u8],
        syntax: Syntax,
        depth: usize,
    ) -> Result<Words, SyntaxError> {
        if depth > DEEPEST_SUBSTITUTION {
            return Err(format!("substitutions are nested more than {DEEPEST_SUBSTITUTION} deep"));
        }
        let split = |text, wanted: &[u8]| -> Result<(&[u8], Option<&[u8]>), SyntaxError> {
            Ok(syntax
                .find(text, wanted)?
                .map_or((text, None), |at| (&text[..at], Some(&text[at + 1..]))))
        };
        let (from, to) = split(patterns, b"=")?;
        let ((a, b), (c, d)) = (split(from, b"%&")?, split(to.unwrap_or_default(), b"%&")?);
        let words =
            |text: Option<&[u8]>| self.words_within(text.unwrap_or_default(), syntax, depth);
        let or_empty = |words: Words| if words.is_empty() { vec![Vec::new()] } else { words };
        let (starts, ends, before, after) =
            (or_empty(words(Some(a))?), or_empty(words(b)?), words(Some(c))?, words(d)?);
        let (mut results, mut size) = (Words::new(), 0);
        for word in self.get(name) {
            let rest = starts.iter().find_map(|start| word.strip_prefix(&start[..]));
            let stem =
                rest.and_then(|rest| ends.iter().find_map(|end| rest.strip_suffix(&end[..])));
            let mut new = if stem.is_some() { before.clone() } else { Words::new() };
            if let Some(stem) = stem.filter(|_| d.is_some()) {
                let middle = [
                    &new.pop().unwrap_or_default()[..],
                    stem,
                    after.first().map_or(&[], |first| first),
                ]
                .concat();
                new.extend(
                    [middle]
                        .into_iter()
                        .chain(after.iter().skip(1).cloned())
                        .filter(|word| !word.is_empty()),
                );
            }
            if new.is_empty() && (stem.is_none() || to.is_none() || d.is_some()) {
                new.push(word.clone());
            }
            new.iter().try_for_each(|word| self.spend(&mut size, word.len() + WORD_BYTES))?;
            results.extend(new);
        }
        Ok(results)
    }

    /// `text` with its plain variables left for the shell to expand.
    pub fn phrase(&self, text: &[u8], syntax: Syntax) -> Result<Phrase, SyntaxError> {
        let mut tokens = syntax.tokens(text.trim_ascii())?;
        tokens.dedup_by(|one, other| matches!((one, other), (Token::Blank, Token::Blank)));
        let is_text =
            |at: usize| matches!(tokens.get(at), Some(Token::Text(text)) if !text.is_empty());
        let mut phrase = Phrase::of(b"");
        for (at, token) in tokens.iter().enumerate() {
            match token {
                Token::Blank if is_text(at.saturating_sub(1)) && is_text(at + 1) => {
                    phrase.push_text(b" ")
                }
                Token::Blank => phrase.push_gap(),
                Token::Text(text) => phrase.push_text(text),
                Token::Variable(name) => {
                    let words = self.get(name);
                    phrase.push_variable(name, || words.join(&b' '));
                }
                Token::Substitution(name, patterns) => {
                    phrase.push_text(&self.substitute(name, patterns, syntax, 1)?.join(&b' '))
                }
            }
        }
        Ok(phrase)
    }
}
