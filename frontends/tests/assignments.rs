//! Checks that a series of mk assignments gives the expected values, both under `mamfrom mk` and in
//! an emitted Mamfile. Each of these two code paths has its own optimization for assignments that
//! extend a list.

use std::collections::HashMap;
use std::fs;

use assert_cmd::Command;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed, contextualize_config};

const NAMES: &[&str] = &["A", "A", "B", "C"];
const WORDS: &[&str] = &["$A", "$A", "${A}", "$B", "$C", "x", "y", "p${A}", "${B}q", "$A$C"];

/// Computes the expected value of an assignment. No word in this test contains a space, so a list
/// can be represented as its words joined with single spaces.
fn expanded(words: &[&str], values: &HashMap<&str, String>) -> String {
    let mut text = words.join(" ");
    for name in NAMES {
        let value = values.get(name).map_or("", String::as_str);
        text = text.replace(&format!("${{{name}}}"), value).replace(&format!("${name}"), value);
    }
    Vec::from_iter(text.split_whitespace()).join(" ")
}

fn config() -> Config {
    let seed = RngSeed::Fixed(1);
    contextualize_config(Config {
        cases: 64,
        rng_seed: seed,
        failure_persistence: None,
        ..Config::default()
    })
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn each_assignment_sees_the_values_before_it(
        assignments in vec((select(NAMES), vec(select(WORDS), 0..4)), 1..9),
        given in prop::option::weighted(0.3, select(NAMES)),
    ) {
        let mut values: HashMap<&str, String> = given.iter().map(|&name| (name, "g".into())).collect();
        let mut mkfile = String::new();
        for (name, words) in &assignments {
            mkfile += &format!("{name}={}\n", words.join(" "));
            if given != Some(name) {
                values.insert(name, expanded(words, &values));
            }
        }
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("mkfile"), mkfile + "all:VQ:\n\techo \"$A|$B|$C\"\n").unwrap();
        let expected = ["A", "B", "C"].map(|name| values.remove(name).unwrap_or_default()).join("|");
        let mamfrom = |arguments: &[&str], operand: Option<&str>| {
            let mut command = Command::new(env!("CARGO_BIN_EXE_mamfrom"));
            command.current_dir(&folder).env_remove("A").env_remove("B").env_remove("C");
            command.args(arguments).args(operand.map(|name| format!("{name}=g"))).assert().success()
        };
        mamfrom(&["mk"], given).stdout(format!("{expected}\n"));
        mamfrom(&["--emit", "Mamfile", "mk"], None);
        mamfrom(&["--as-mamake"], given).stdout(format!("{expected}\n"));
    }
}
