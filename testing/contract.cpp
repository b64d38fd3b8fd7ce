// The rules of resource.hpp, as checks.

#include "testing/rig.hpp"

#include <array>
#include <future>

namespace troth::testing {
namespace {

void require(bool holds, const char* otherwise) {
  if (!holds) throw Error{otherwise};
}

Ending finish(Rig& rig, const Xid& xid, Ending ending) {
  return block_on(ending == Ending::committed ? rig.resource().commit(xid) : rig.resource().rollback(xid));
}

void commits(Rig& rig) {
  const int alone = rig.manager().run([&](Scope& /*scope*/) { return rig.write(); });
  require(rig.count(alone) == 1, "as the only writer, its work is not there once");
  const int shared = rig.manager().run([&](Scope& /*scope*/) {
    rig.add_partner(true);
    return rig.write();
  });
  require(rig.count(shared) == 1, "with two phases, its work is not there once");
  require(rig.participant().server == rig.scan().server, "Work::server differs from Scan::server");
}

void rolls_back(Rig& rig) {
  int key = 0;
  rig.manager().run([&](Scope& scope) {
    key = rig.write();
    scope.set_rollback_only();
  });
  require(rig.count(key) == 0, "unprepared work stayed");
  try {
    rig.manager().run([&](Scope& /*scope*/) {
      key = rig.write();
      rig.add_partner(false);
    });
  } catch (const RolledBack&) {
    require(rig.count(key) == 0, "prepared work stayed");
  }
  require(rig.manager().status().clean(), "the branch is still listed");
}

void is_aborted(Rig& rig) {
  int key = 0;
  rig.manager().run([&](Scope& scope) {
    key = rig.write();
    try {
      rig.manager().run({.timeout = Duration{1}}, [&](Scope& joined) {
        while (!joined.is_rollback_only()) block_on(sleep_for(Duration{1}));
      });
    } catch (const TimedOut&) {
      scope.set_rollback_only();
    }
  });
  require(rig.count(key) == 0, "its work stayed");
}

void has_savepoints_or_refuses_them(Rig& rig) {
  int inner = 0;
  const int outer = rig.manager().run([&](Scope& /*scope*/) {
    const int key = rig.write();
    try {
      rig.manager().run({.propagation = Propagation::nested}, [&](Scope& nested) {
        inner = rig.write();
        nested.set_rollback_only();
      });
    } catch (const IllegalState&) {
      require(inner == 0, "it refused after the work was done");
    }
    return key;
  });
  require(rig.count(outer) == 1, "the work before the savepoint is gone");
  require(rig.count(inner) == 0, "the work after the savepoint stayed");
}

void repeats(Rig& rig, Ending ending) {
  const bool commit = ending == Ending::committed;
  const Rig::Stranded branch = rig.strand(commit);
  require(rig.lists(branch.xid), "scan does not list the prepared branch");
  if (rig.may_read_while_prepared()) require(rig.count(branch.key) == 0, "prepared work is visible");
  require(finish(rig, branch.xid, ending) == ending, "the first call gave another ending");
  const Ending again = finish(rig, branch.xid, ending);
  require(again == ending || again == Ending::unknown, "the second call gave the opposite ending");
  require(rig.count(branch.key) == (commit ? 1 : 0),
          commit ? "the work is not there exactly once" : "the work is there");
  require(!rig.lists(branch.xid), "the branch is still listed");

  const Ending opposite = finish(rig, branch.xid, commit ? Ending::rolled_back : Ending::committed);
  require(opposite == ending || opposite == Ending::unknown,
          "a branch that had ended was said to end the other way");
  require(rig.count(branch.key) == (commit ? 1 : 0), "a branch that had ended was changed");
  const Participant participant = rig.participant();
  const Ending inquired = block_on(rig.resource().inquire(participant));
  require(inquired == ending || inquired == Ending::unknown, "inquire gave the opposite ending");
}

void commits_from_two_threads(Rig& rig) {
  const Rig::Stranded branch = rig.strand(true);
  auto other = std::async(std::launch::async, [&] { return finish(rig, branch.xid, Ending::committed); });
  const Ending ending = finish(rig, branch.xid, Ending::committed);
  require(other.get() != Ending::rolled_back && ending != Ending::rolled_back,
          "one said that it rolled back");
  require(rig.count(branch.key) == 1, "the work is not there exactly once");
}

void knows_no_strange_id(Rig& rig) {
  const Xid strange{{RunId{1}, 1, "kit"}, "subject"};
  require(finish(rig, strange, Ending::committed) == Ending::unknown, "commit did not give Ending::unknown");
  require(finish(rig, strange, Ending::rolled_back) == Ending::unknown,
          "rollback did not give Ending::unknown");
}

void survives_a_restart(Rig& rig) {
  const Rig::Stranded decided = rig.strand(true);
  const Rig::Stranded undecided = rig.strand(false);
  const std::string server = rig.scan().server;
  rig.restart();
  require(rig.lists(decided.xid) && rig.lists(undecided.xid), "scan no longer lists what was prepared");
  require(rig.scan().server == server, "Scan::server has changed");
  require(rig.manager().recover().clean(), "recovery left something unfinished");
  require(rig.count(decided.key) == 1, "the decided work is not there once");
  require(rig.count(undecided.key) == 0, "the undecided work is there");
  rig.restart();
  require(!rig.lists(decided.xid) && !rig.lists(undecided.xid), "a finished branch is back");
  require(rig.count(decided.key) == 1, "committed work is gone");
}

struct Rule {
  const char* name;
  void (*check)(Rig&);
};

constexpr std::array rules{
    Rule{"a commit", commits},
    Rule{"a rollback", rolls_back},
    Rule{"a timeout", is_aborted},
    Rule{"a nested scope", has_savepoints_or_refuses_them},
    Rule{"an unknown id", knows_no_strange_id},
    Rule{"a repeated commit", [](Rig& rig) { repeats(rig, Ending::committed); }},
    Rule{"a repeated rollback", [](Rig& rig) { repeats(rig, Ending::rolled_back); }},
    Rule{"two commits at once", commits_from_two_threads},
    Rule{"recovery after a restart", survives_a_restart},
};

}  // namespace

std::vector<std::string> check_resource(const Subject& subject) {
  Rig rig{subject};
  std::vector<std::string> breaches;
  for (const Rule& rule : rules) {
    try {
      rule.check(rig);
    } catch (...) {
      breaches.push_back(std::string{rule.name} + ": " + describe(std::current_exception()));
      if (&rule == &rules.back() || !rig.manager().recover().clean()) break;
    }
  }
  return breaches;
}

}  // namespace troth::testing
