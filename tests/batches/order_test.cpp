#include "tests/batches/crowd.hpp"

#include <random>

using namespace troth;
using test::Call;
using test::Crowd;
using test::key;

namespace {

/// Three accounts and a few keys, so that most members depend on those before them.
std::vector<Call> random_member(std::mt19937& random, int number) {
  const auto below = [&](unsigned limit) { return static_cast<int>(random() % limit); };
  std::vector<Call> calls;
  // A member fails on one resource at most, since alone it could be told of either.
  const std::string risky = below(2) == 0 ? "host" : "b";
  for (int left = 1 + below(3); left > 0; --left) {
    const int amount = 1 + below(9);
    switch (below(6)) {
      case 0:
        calls.push_back({risky,
                         "UPDATE @purses SET sum = sum - ? WHERE id = ? AND sum >= ?",
                         {amount, below(3), amount},
                         Rows{1}});
        break;
      case 1:
        calls.push_back({risky, "UPDATE @purses SET sum = sum - ? WHERE id = ?", {amount, below(3)}});
        break;
      case 2: calls.push_back({risky, "INSERT INTO @seats VALUES (?)", {below(4)}}); break;
      case 3: calls.push_back({risky, "DELETE FROM @seats WHERE id = ?", {below(4)}, Rows{1}}); break;
      default:
        calls.push_back({below(2) == 0 ? "host" : "b",
                         "UPDATE @purses SET sum = MOD(sum * 2 + ?, 23) WHERE id = ?",
                         {amount, below(3)}});
    }
  }
  calls.push_back({below(2) == 0 ? "events" : "out", std::to_string(number)});
  return calls;
}

std::vector<Call> on_tables(const std::string& prefix, std::vector<Call> calls) {
  for (Call& call : calls) {
    if (const std::size_t at = call.text.find('@'); at != std::string::npos) call.text.replace(at, 1, prefix);
  }
  return calls;
}

}  // namespace

TEST_CASE_METHOD(Crowd, "random batches end as the same transactions do one by one", "[batches][B1]") {
  const auto [dialect, is_shared, seed] = GENERATE(table<Dialect, bool, unsigned>(
      {{Dialect::postgres, false, 1}, {Dialect::postgres, true, 2}, {Dialect::mariadb, false, 3}}));
  CAPTURE(seed);
  choose(dialect);
  if (is_shared) lease = 30s;
  for (const std::string prefix : {"batched_", "single_"}) {
    const std::string tables = "CREATE TABLE " + prefix +
                               "purses (id int PRIMARY KEY, sum int CHECK (sum >= 0));" + "CREATE TABLE " +
                               prefix + "seats (id int PRIMARY KEY);" + "INSERT INTO " + prefix +
                               "purses VALUES (0, 9), (1, 9), (2, 9)";
    sql(tables);
    db_b.sql(tables);
  }
  auto& outbox = manager().add<Outbox>("out", host());
  Strings relayed;
  outbox.relay_to(callback_sink([&](const OutboxMessage& message) { relayed.push_back(message.body); }));
  resources = {"host", "b", "events", "out"};
  const auto state_of = [&](const std::string& prefix) {
    REQUIRE(outbox.drain(30s));
    const std::string purses = "SELECT sum FROM " + prefix + "purses ORDER BY id";
    const std::string seats = "SELECT id FROM " + prefix + "seats ORDER BY id";
    return std::pair{
        std::vector{sql(purses), sql(seats), db_b.sql(purses), db_b.sql(seats), std::exchange(relayed, {})},
        drain()};
  };

  std::mt19937 random{seed};
  std::set<std::string> kinds;
  for (int round = 0; round < 6; ++round) {
    CAPTURE(round);
    std::vector<std::vector<Call>> members(2 + random() % 20);
    for (int number = 0; auto& calls : members) calls = random_member(random, number++);

    close_gate();
    for (const auto& calls : members) arrive(on_tables("batched_", calls));
    open_gate();
    const Strings batched = final_outcomes();
    const auto state = state_of("batched_");

    callers.resize(1);
    for (const auto& calls : members) {
      arrive(on_tables("single_", calls));
      final_outcomes();
    }
    CHECK(batched == outcomes());
    CHECK((state == state_of("single_")));
    kinds.insert(batched.begin(), batched.end());
  }
  CHECK(kinds.size() >= 5);
  CHECK(std::ranges::max(batches->committed_sizes()) >= 4);
  CHECK(prepared() == 0);
  close();
}

TEST_CASE_METHOD(Crowd, "members share one decision, and each has an id of its own", "[batches]") {
  choose(GENERATE(Dialect::postgres, Dialect::mariadb));
  sql("CREATE TABLE seats (id int PRIMARY KEY)");
  resources.emplace_back("events");
  std::vector<std::vector<Call>> members;
  for (int i = 1; i <= 5; ++i)
    members.push_back(
        {{"host", "INSERT INTO seats VALUES (?)", {i}, Rows{1}}, key(i), {"events", std::to_string(i)}});
  CHECK(as_one_batch(members) == Strings(5, "committed"));
  CHECK(batches->attempts().size() == 1);
  CHECK(journal().decisions_recorded == 1);
  CHECK(count("seats") == 5);
  CHECK(db_b.sql("SELECT DISTINCT xmin::text FROM keys").size() == 1);
  CHECK(drain() == Keys{1, 2, 3, 4, 5});
  CHECK(callers[1].id != callers[2].id);
}

TEST_CASE_METHOD(Crowd, "a failure after work that does not commit is no verdict", "[batches][B1]") {
  const Call no_row{"host", "DELETE FROM keys WHERE key = 0", {}, Rows{1}};
  CHECK(as_one_batch({{key(9)}, {key(1), no_row}, {key(1)}, {key(1)}}) ==
        Strings{"committed", "host: rows", "committed", "b: 23505"});
  CHECK(db_b.keys() == Keys{1, 9});
  CHECK(thrown<RolledBack>([&] { std::rethrow_exception(callers[2].error); }).transaction() == callers[2].id);
}

TEST_CASE_METHOD(Crowd, "a deferred constraint is checked after each member", "[batches][B2]") {
  resources = GENERATE(Strings{"b"}, Strings{"host", "b"});
  CHECK(as_one_batch({{key(10)}, {key(11)}}) == Strings(2, "committed"));
  db_b.sql(
      "CREATE TABLE children (parent int REFERENCES keys INITIALLY DEFERRED);"
      "CREATE TABLE strict_children (parent int REFERENCES keys DEFERRABLE)");
  const auto child = [](int parent) { return Call{"b", "INSERT INTO children VALUES (?)", {parent}}; };
  const auto strict_child = [](int parent) {
    return Call{"b", "INSERT INTO strict_children VALUES (?)", {parent}};
  };
  CHECK(as_one_batch({{key(1)},
                      {child(2), key(2)},
                      {child(3)},
                      {key(3)},
                      {strict_child(4), key(4)},
                      {child(5), key(5)}}) ==
        Strings{"committed", "committed", "b: 23503", "committed", "b: 23503", "committed"});
  CHECK(db_b.sql("SELECT parent FROM children ORDER BY 1") == Strings{"2", "5"});

  static_cast<void>(batches->committed_sizes());
  CHECK(as_one_batch({{child(6), key(6)}, {child(7), key(7)}}) == Strings(2, "committed"));
  CHECK(batches->committed_sizes() == Keys{2});
}

TEST_CASE_METHOD(Crowd, "members go alone if a constraint could not be put back into its mode",
                 "[batches][B2]") {
  db_b.sql(
      "CREATE TABLE late (parent int CONSTRAINT same REFERENCES keys INITIALLY DEFERRED);"
      "CREATE TABLE early (parent int CONSTRAINT same REFERENCES keys DEFERRABLE)");
  CHECK(as_one_batch({{key(1)},
                      {{"b", "INSERT INTO late VALUES (2)"}, key(2)},
                      {{"b", "INSERT INTO early VALUES (3)"}, key(3)}}) ==
        Strings{"committed", "committed", "b: 23503"});
  CHECK(batches->committed_sizes().empty());
}

TEST_CASE_METHOD(Crowd, "a prepare that fails and names no member fails only that member", "[batches][B2]") {
  const auto both = [](int number) {
    return std::vector{key(number), Call{"host", "INSERT INTO keys VALUES (?)", {number}}};
  };
  std::vector<Call> notifier = both(3);
  notifier.push_back({"b", "SELECT pg_notify('news', '')"});
  CHECK(as_one_batch({both(1), both(2), notifier, {key(1)}, both(4)}) ==
        Strings{"committed", "committed", "b: 0A000", "b: 23505", "committed"});
  CHECK(db_a.keys() == Keys{1, 2, 4});
  CHECK(db_b.keys() == Keys{1, 2, 4});
}

TEST_CASE_METHOD(Crowd, "a batch keeps to its limits", "[batches]") {
  const bool by_bytes = GENERATE(false, true);
  const std::size_t size = std::string{"INSERT INTO keys VALUES ($1)"}.size() + 1;
  (by_bytes ? options.max_batch_bytes : options.max_batch_members) = by_bytes ? 3 * size : 3;
  std::vector<std::vector<Call>> members;
  for (int i = 1; i <= 8; ++i) members.push_back({key(i)});
  CHECK(as_one_batch(members) == Strings(8, "committed"));
  CHECK(batches->committed_sizes() == Keys{3, 3, 2});
  if (!by_bytes) return;

  close_gate();
  const test::Caller& large = arrive({key(11), key(12), key(13), key(14)});
  CHECK(runs_until([&] { return large.outcome() == "committed"; }));
  CHECK(db_b.keys().size() == 12);
}
