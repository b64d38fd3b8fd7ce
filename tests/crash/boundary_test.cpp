// Strikes the conversation of a transaction between each two of its messages. A dry run finds the messages,
// so nothing here knows what an adapter says, or how often.

#include "tests/support/catch.hpp"
#include "tests/support/lanes.hpp"
#include "tests/support/mariadb.hpp"
#include "tests/support/wire_tap.hpp"
#include "tests/support/world.hpp"

#include <troth/mariadb.hpp>
#include <troth/postgres_journal.hpp>

#include <future>

using namespace troth;
using test::WireTap;
using Fault = WireTap::Fault;
using Messages = std::vector<WireTap::Message>;

namespace {

/// It is in each row and in each resource's name, and so in each XID and in the journal's records.
const std::string marker = "marked";

constexpr std::size_t lanes = 32;
constexpr Duration reply_timeout = 2s;
constexpr Duration scope_timeout = 6s;
/// The scope's timeout, and then a commit, a look at its fate and a rollback. The journal takes 10 s for
/// each.
constexpr Duration longest_call = scope_timeout + 3 * 10s + 5s;
constexpr Duration settling_time = 30s;

/// The resources "a" and "b" are on PostgreSQL, "m" is on MariaDB, and the shared journal, "j", is with "a".
struct Shape {
  bool is_shared;
  std::string writers;
  bool defers;
  char tapped;

  [[nodiscard]] std::string title() const {
    return std::string{is_shared ? "shared" : "local"} + " journal, " + (defers ? "deferred " : "") +
           "writes to " + writers + ", tap on " + tapped;
  }
};

std::vector<Shape> shapes() {
  std::vector<Shape> all;
  for (const bool is_shared : {false, true}) {
    all.push_back({is_shared, "a", false, 'a'});
    all.push_back({is_shared, "a", true, 'a'});
    all.push_back({is_shared, "m", false, 'm'});
    all.push_back({is_shared, "am", false, 'a'});
    all.push_back({is_shared, "am", is_shared, 'm'});
    all.push_back({is_shared, "ab", true, 'a'});
  }
  // With a shared journal, "a" carries the decision. In these, PostgreSQL is prepared, or the journal writes
  // it.
  all.push_back({true, "ab", true, 'b'});
  all.push_back({true, "bm", false, 'b'});
  all.push_back({true, "bm", false, 'j'});
  // The rest would be the same as with MariaDB.
  if (test::is_mysql()) std::erase_if(all, [](const Shape& shape) { return shape.tapped != 'm'; });
  return all;
}

void require(bool holds, const std::string& otherwise) {
  if (!holds) throw std::runtime_error{otherwise};
}

struct Servers {
  Servers() {
    const std::string table = "CREATE TABLE entries (id varchar(40) PRIMARY KEY)";
    a.sql(table);
    a.sql(postgres_journal_tables());
    b.sql(table);
    m.sql(table);
  }

  test::Database a{test::PostgresServer::shared(0)};
  test::Database b{test::PostgresServer::shared(1)};
  test::MariaDatabase m;
};

/// Looks at the databases past the tap.
class Auditor {
 public:
  explicit Auditor(const Servers& servers)
      : a_(servers.a.url()), b_(servers.b.url()), m_(servers.m.server.port(), servers.m.name) {}

  [[nodiscard]] bool has(char database, const std::string& id) {
    return !sql(database, "SELECT id FROM entries WHERE id = '" + id + "'").empty();
  }

  [[nodiscard]] bool has_a_branch(char database, const std::string& manager) {
    const Strings ids = sql(database, database == 'm' ? "XA RECOVER" : "SELECT gid FROM pg_prepared_xacts");
    return std::ranges::any_of(ids, [&](const std::string& id) { return id.find(manager + "-") != id.npos; });
  }

  [[nodiscard]] bool is_locked(char database, const std::string& id) {
    bool had_to_wait = false;
    try {
      sql(database,
          database == 'm'
              ? "SET innodb_lock_wait_timeout = 0; BEGIN; INSERT IGNORE INTO entries VALUES ('" + id + "')"
              : "BEGIN; SET LOCAL lock_timeout = 200; INSERT INTO entries VALUES ('" + id +
                    "') ON CONFLICT DO NOTHING");
    } catch (const std::runtime_error&) {
      had_to_wait = true;
    }
    sql(database, "ROLLBACK");
    return had_to_wait;
  }

 private:
  Strings sql(char database, const std::string& text) {
    return database == 'm' ? m_(text) : (database == 'a' ? a_ : b_)(text);
  }

  test::Sql a_;
  test::Sql b_;
  test::MariaSql m_;
};

enum class Told { committed, rolled_back, in_doubt };

/// One manager, whose one transaction is struck.
class Trial {
 public:
  Trial(const Servers& servers, Auditor& auditor, Shape shape)
      : auditor_(auditor),
        shape_(std::move(shape)),
        tap_(port_of(servers, shape_.tapped),
             shape_.tapped == 'm' ? WireTap::Framing::mariadb : WireTap::Framing::postgres, marker),
        // No pass of recovery comes by the clock, to mix its messages with the transaction's.
        manager_({.name = name_, .logger = log_.logger(), .recovery_interval = 1h}, open_journal(servers)) {
    const PoolOptions pool{.reply_timeout = reply_timeout};
    for (const char database : shape_.writers) {
      if (database == 'm') {
        manager_.add<MariaDb>(name_of(database), url_of(servers, database), pool);
      } else {
        manager_.add<Postgres>(name_of(database), url_of(servers, database), pool);
      }
    }
    // So that the transaction finds a connection in each pool, and recovery at rest.
    require(eventually([&] { return commits_on(shape_.writers); }), "it did not start");
    require(eventually([&] { return leftover().empty(); }), "it did not come to rest");
  }

  /// Gives the messages up to the one that was struck. Throws if a promise was broken.
  Messages play(std::optional<std::size_t> boundary, Fault fault) {
    const std::string id = new_id();
    tap_.arm(boundary, fault);
    auto call = std::async(std::launch::async, [&] { return transact(shape_.writers, id); });
    const bool is_in_time = call.wait_for(longest_call) == std::future_status::ready;
    Messages messages = tap_.disarm();
    if (!is_in_time) tap_.cut_all();
    if (!is_in_time || fault == Fault::blackout) tap_.restore();
    const Told told = call.get();
    require(is_in_time, "the call outlived its deadlines");

    // A connection that has stalled stays so, and only Troth can end its session.
    const std::string left = settle(id);
    // What it still holds must then arrive in vain.
    tap_.restore();
    const std::string left_for_good = settle(id);
    check_data(id, told);
    require(left_for_good.empty(), left_for_good + " for good");
    require(left.empty(), left + " until the stalled connection came back");
    require(eventually([&] { return commits_on(shape_.writers); }), "the manager commits no more");
    return messages;
  }

  [[nodiscard]] bool has_struck() const { return tap_.has_struck(); }
  [[nodiscard]] const std::string& last_error() const { return last_error_; }

 private:
  static std::string name_of(char database) { return marker + "_" + database; }
  static std::string new_id() { return marker + std::to_string(++serial); }

  static int port_of(const Servers& servers, char database) {
    return database == 'm' ? servers.m.server.port()
                           : (database == 'b' ? servers.b : servers.a).server.port();
  }

  [[nodiscard]] std::string url_of(const Servers& servers, char database) const {
    const int port = database == shape_.tapped ? tap_.port() : port_of(servers, database);
    if (database == 'm') return servers.m.url_through(port) + "?connect_timeout=2";
    return (database == 'b' ? servers.b : servers.a).url_through(port) +
           "?connect_timeout=2&sslmode=disable&gssencmode=disable";
  }

  [[nodiscard]] std::unique_ptr<Journal> open_journal(const Servers& servers) const {
    if (!shape_.is_shared) return rocksdb_journal(folder_ / "journal");
    return postgres_journal(url_of(servers, 'j'), {.resource = name_of('a')});
  }

  Told transact(const std::string& writers, const std::string& id) {
    bool has_asked = false;
    try {
      manager_.run({.timeout = scope_timeout}, [&](Scope& tx) {
        for (const char database : writers) {
          if (database == 'm' && shape_.defers) {
            tx.on(manager_.get<MariaDb>(name_of(database)))
                .defer(Rows{1}, "INSERT INTO entries VALUES (?)", id);
          } else if (database == 'm') {
            tx.on(manager_.get<MariaDb>(name_of(database))).exec("INSERT INTO entries VALUES (?)", id);
          } else if (shape_.defers) {
            tx.on(manager_.get<Postgres>(name_of(database)))
                .defer(Rows{1}, "INSERT INTO entries VALUES ($1)", id);
          } else {
            tx.on(manager_.get<Postgres>(name_of(database))).exec("INSERT INTO entries VALUES ($1)", id);
          }
        }
        has_asked = true;
      });
      return Told::committed;
    } catch (const InDoubt& error) {
      last_error_ = error.what();
      return Told::in_doubt;
    } catch (const std::exception& error) {
      last_error_ = error.what();
      // The body's own error says "rolled back" too. From the commit, only RolledBack does.
      if (has_asked && dynamic_cast<const RolledBack*>(&error) == nullptr) throw;
      return Told::rolled_back;
    }
  }

  bool commits_on(const std::string& writers) { return transact(writers, new_id()) == Told::committed; }

  /// What a pass of recovery leaves of this manager's work. Other trials have branches on the same servers.
  std::string leftover() {
    try {
      const Report report = manager_.recover();
      for (const ResourceReport& resource : report.resources) {
        if (!resource.error.empty()) return "an error stayed (" + resource.error + ")";
      }
      for (const TransactionReport& transaction : report.unfinished) {
        if (transaction.id.starts_with(name_ + "-")) return "it stayed unfinished";
      }
    } catch (const ResourceError& error) {
      return std::string{"recovery failed ("} + error.what() + ")";
    }
    return "";
  }

  std::string leftover_of(const std::string& id) {
    if (std::string left = leftover(); !left.empty()) return left;
    for (const char database : shape_.writers) {
      if (auditor_.has_a_branch(database, name_)) return std::string{"a branch stayed on "} + database;
      if (auditor_.is_locked(database, id)) return std::string{"a lock stayed on "} + database;
    }
    return tap_.orphans() > 0 ? "a session stayed" : "";
  }

  /// Gives what is left when the time is up.
  std::string settle(const std::string& id) {
    const Deadline deadline = after(settling_time);
    for (Duration pause = 20ms;; pause = std::min<Duration>(2 * pause, 1s)) {
      std::string left = leftover_of(id);
      if (left.empty() || Deadline::clock::now() > deadline) return left;
      std::this_thread::sleep_for(pause);
    }
  }

  void check_data(const std::string& id, Told told) {
    std::string holders;
    for (const char database : shape_.writers) {
      if (auditor_.has(database, id)) holders += database;
    }
    require(holders.empty() || holders == shape_.writers, "WRONG: the row is only on " + holders);
    require(told != Told::committed || !holders.empty(), "WRONG: it was told as committed, and is nowhere");
    require(told != Told::rolled_back || holders.empty(),
            "WRONG: it was told as rolled back, and has committed");
  }

  static inline std::atomic<int> serial = 0;

  Auditor& auditor_;
  Shape shape_;
  std::string name_ = "trial" + std::to_string(++serial);
  std::string last_error_;
  test::TemporaryFolder folder_;
  test::LogBook log_;
  WireTap tap_;
  Manager manager_;
};

struct Strike {
  Shape shape;
  std::size_t boundary;
  WireTap::Message next;

  [[nodiscard]] std::string title() const {
    return shape.title() + ", at message " + std::to_string(boundary) + " (" +
           (next.is_request ? "request " : "reply ") + printable({&next.type, 1}) + ")";
  }
};

std::vector<Strike> plan(const Servers& servers, Fault fault) {
  Auditor auditor{servers};
  std::vector<Strike> strikes;
  for (const Shape& shape : shapes()) {
    CAPTURE(shape.title());
    const Messages messages = Trial{servers, auditor, shape}.play(std::nullopt, fault);
    REQUIRE(std::ranges::count(messages, true, &WireTap::Message::is_request) > 0);
    REQUIRE(std::ranges::count(messages, false, &WireTap::Message::is_request) > 0);
    for (std::size_t i = 0; i < messages.size(); ++i) {
      // A blackout is slow, and within one side's turn it adds nothing to a stall.
      const bool begins_a_turn = i == 0 || messages[i].is_request != messages[i - 1].is_request;
      if (fault != Fault::blackout || begins_a_turn) strikes.push_back({shape, i, messages[i]});
    }
  }
  return strikes;
}

void strike_everywhere(Fault fault) {
  const Servers servers;
  const std::vector<Strike> strikes = plan(servers, fault);
  std::vector<Auditor> auditors(lanes, Auditor{servers});
  const std::string failures =
      test::failures_of(strikes.size(), lanes, [&](std::size_t number, std::size_t lane) {
        const Strike& strike = strikes[number];
        std::optional<Trial> trial;
        try {
          // On a busy machine, a timeout may end the conversation before it gets that far.
          for (int attempt = 0; attempt < 5 && !(trial && trial->has_struck()); ++attempt)
            trial.emplace(servers, auditors[lane], strike.shape).play(strike.boundary, fault);
          require(trial->has_struck(), "the conversation never got that far");
        } catch (const std::exception& error) {
          throw std::runtime_error{strike.title() + ": " + error.what() +
                                   (trial ? "; last error: " + trial->last_error() : "")};
        }
      });
  INFO(strikes.size() << " boundaries\n" << failures);
  CHECK(failures.empty());
}

}  // namespace

TEST_CASE("a connection that is cut between any two messages misleads no caller, and leaves nothing",
          "[boundaries]") {
  strike_everywhere(Fault::cut);
}

TEST_CASE("a connection that stalls between any two messages misleads no caller, and leaves nothing",
          "[boundaries]") {
  strike_everywhere(Fault::stall);
}

TEST_CASE("a server that goes dark at any turn misleads no caller, and leaves nothing once it is back",
          "[boundaries]") {
  strike_everywhere(Fault::blackout);
}
