//! Generates a *bundle*: the suite as a folder that needs only `sh` and a C compiler to run.
//!
//! Each case becomes a sequence of calls to the shell functions in `harness/bundle`. A profile may
//! have *pins* for a case, which record exactly how the case is known to fail. They become such calls
//! too. The bundle therefore does not have to parse case files or profiles.

mod script;
mod words;

use std::fmt::Write;

use anyhow::Result;
use words::{ascii, word};

use crate::conformance::case::Case;
use crate::conformance::expected_failure::ExpectedFailures;
use crate::conformance::judge::Symptom;
use crate::conformance::pin::Pins;
use crate::conformance::profile::Profile;
use crate::conformance::terms::{self, Editions, Levels};
use crate::support::{scope, text};

/// The text by which a folder is recognized as a bundle. The second line of the script `run`
/// contains it.
pub const SIGNATURE: &str = "Written by mamtest bundle";
const VERSION: &str = concat!("mamtest ", env!("CARGO_PKG_VERSION"), ", bundle format 1");
const FUNCTIONS: &str = concat!(
    include_str!("../../../bundle/start.sh"),
    include_str!("../../../bundle/steps.sh"),
    include_str!("../../../bundle/sanitizer.sh"),
    include_str!("../../../bundle/checks.sh"),
    include_str!("../../../bundle/verdict.sh"),
);

pub struct Bundle<'a> {
    pub cases: &'a [&'a Case],
    pub profile: &'a Profile,
    pub editions: Editions,
    pub levels: &'a Levels,
}

impl Bundle<'_> {
    /// Returns the name and the content of each file of the bundle.
    pub fn files(&self) -> Result<Vec<(&'static str, String)>> {
        let mut index = String::new();
        let mut cases = format!("# {SIGNATURE}. The file `run` reads this.\n");
        for (number, case) in (1..).zip(self.cases) {
            let deviations = self
                .profile
                .deviations_for(&case.id, false)
                .map(|known| text::one_line(known.name.as_bytes()));
            // A blank follows each tab, because the shell's `read` would otherwise skip an empty field.
            writeln!(
                index,
                "{}\t {}\t {}",
                case.id,
                case.clauses.join(" "),
                Vec::from_iter(deviations).join(" ")
            )?;
            // Escape `#` for TAP. Otherwise a name with `# TODO` would turn a failure into an
            // expected one.
            let name = word(case.id.replace('\\', r"\\").replace('#', r"\#").as_bytes());
            write!(cases, "\nif wanted {number} {name}; then\n{}fi\n", self.code_of(case)?)?;
        }
        if let Some(warning) = self.profile.warning_about_unexplained() {
            writeln!(cases, "\nwarn {}", word(warning.as_bytes()))?;
        }
        let mut readme = format!(
            "{}Version: {VERSION}\nCases: {}\n",
            include_str!("../../../bundle/README"),
            self.cases.len()
        );
        if let Editions::Only(edition) = self.editions {
            writeln!(readme, "Edition: {edition}")?;
        }
        if !self.profile.name.is_empty() {
            writeln!(readme, "Profile: {}", text::one_line(self.profile.name.as_bytes()))?;
        }
        Ok(vec![
            (
                "run",
                format!(
                    "{FUNCTIONS}\nversion='{VERSION}'\n{}",
                    include_str!("../../../bundle/main.sh")
                ),
            ),
            ("cases", cases + "\nis_whole=yes\n"),
            ("index", index),
            ("helper.c", include_str!("../../../bundle/helper.c").to_owned()),
            ("README", readme),
            ("LICENSE", include_str!("../../../../LICENSE").to_owned()),
        ])
    }

    /// Returns the shell code that runs and judges `case`.
    fn code_of(&self, case: &Case) -> Result<String> {
        let variants = self.editions.variants(case, self.levels);
        if variants.is_empty() {
            return Ok(format!("skip {}\n", word(terms::out_of_scope(case).as_bytes())));
        }
        // The shell function `judge` gets one argument `EDITION/LEVEL/SET` for each edition and level
        // at which the case runs. SET identifies the pins that apply there, which are the profile's
        // records of how the case is known to fail. It counts from 1 in `pin_sets`, and is empty if
        // there are no pins.
        let mut pin_sets: Vec<Pins> = Vec::new();
        let mut variant_words = String::new();
        for (edition, level) in variants {
            write!(variant_words, " {edition}/{level}/")?;
            let pins = ExpectedFailures::of(self.profile, case, edition, level, false).pins;
            let Some(pins) = pins.filter(|pins| !pins.is_empty()) else { continue };
            let known = pin_sets.iter().position(|other| *other == pins);
            write!(variant_words, "{}", 1 + known.unwrap_or(pin_sets.len()))?;
            if known.is_none() {
                pin_sets.push(pins);
            }
        }
        let pinned_steps = pin_sets.iter().flat_map(Pins::steps).map(|(&step, _)| step);
        // Only `run` and `shell` steps are numbered. A step that changes files may follow the last of
        // them and can fail too, so allow for one more number.
        let last_step = pinned_steps.fold(case.runs().count() + 1, usize::max);
        let mut code = needs(case, &pin_sets)?;
        code += &script::steps(case, self.profile)?;
        code += &self.expected_failures(case, !pin_sets.is_empty())?;
        code += &pins(&pin_sets)?;
        Ok(format!("{code}judge {last_step}{variant_words}\n"))
    }

    /// Returns the shell code that declares `case` an expected failure, once for each deviation (known
    /// bug) for which the profile lists the case.
    fn expected_failures(&self, case: &Case, is_pinned: bool) -> Result<String> {
        let mut code = String::new();
        for known in self.profile.deviations_for(&case.id, false) {
            let (kind, symptoms) = match (self.profile.has_pins(), known.symptom) {
                (false, None) => ("always", "'mismatch crash timeout flood'".to_owned()),
                (false, Some(symptom)) => ("always", scope::name_of(&symptom)),
                (true, symptom) if known.intermittent => {
                    ("sometimes", scope::name_of(&symptom.unwrap_or(Symptom::Mismatch)))
                }
                (true, _) => ("pinned", "-".to_owned()),
            };
            let remark = text::one_line(format!("{}: {}", known.name, known.reason).as_bytes());
            writeln!(code, "excuse {kind} {symptoms} {}", word(remark.as_bytes()))?;
        }
        let must_fail =
            self.profile.deviations_for(&case.id, false).any(|known| !known.intermittent);
        if must_fail
            && !is_pinned
            && self.editions.runs_all_claimed(case, self.levels, self.profile)
        {
            code += "stale_if_passed\n";
        }
        Ok(code)
    }
}

/// Returns the shell code that skips `case` if the system lacks a feature that the case needs. Checking
/// the recorded known failures in `pin_sets` may need further features, such as `sha256sum`.
fn needs(case: &Case, pin_sets: &[Pins]) -> Result<String> {
    let mut code = String::new();
    for need in &case.needs {
        writeln!(
            code,
            "needs {} {}",
            word(need.reason_to_skip.as_bytes()),
            word(need.probe.as_bytes())
        )?;
    }
    for nanoseconds in case.fractions() {
        writeln!(code, "needs_fraction {nanoseconds}")?;
    }
    if pin_sets.iter().any(Pins::need_memory_limit) {
        code += "needs_memory_limit\n";
    }
    let is_digest = |end: &str| end.len() == 12 && end.bytes().all(|byte| byte.is_ascii_hexdigit());
    let mut values = pin_sets.iter().flat_map(Pins::values);
    if values.any(|value| value.rsplit_once("... ").is_some_and(|(_, end)| is_digest(end))) {
        code += "needs 'its pin has a digest, and there is no sha256sum' sha256sum\n";
    }
    Ok(code)
}

/// Returns the shell function `pins`, which checks that a step fails exactly as the profile has recorded.
/// The function's argument is `SET/STEP`. SET selects an element of `pin_sets`, counted from 1, and STEP
/// is the number of the step.
fn pins(pin_sets: &[Pins]) -> Result<String> {
    if pin_sets.is_empty() {
        return Ok(String::new());
    }
    let mut code = "pins() {\n\tcase $1 in\n".to_owned();
    for (number, pins) in (1..).zip(pin_sets) {
        for (step, facts) in pins.steps() {
            write!(code, "\t{number}/{step}) allows")?;
            for (subject, values) in facts {
                for value in values {
                    write!(code, " {}", word(ascii(&format!("{subject} = {value}")).as_bytes()))?;
                }
            }
            code += " ;;\n";
        }
    }
    Ok(code + "\t*) allows ;;\n\tesac\n}\n")
}
