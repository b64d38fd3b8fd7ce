#pragma once

#include "tests/support/catch.hpp"
#include "tests/support/either_database.hpp"

#include <troth/asio.hpp>
#include <troth/outbox.hpp>

#include <boost/asio/co_spawn.hpp>
#include <boost/asio/io_context.hpp>

#include <deque>
#include <mutex>

namespace test {

/// A deferred statement, or for a queue or an outbox a message to topic "keys".
struct Call {
  std::string resource;
  std::string text;
  std::vector<int> values{};
  std::optional<troth::Rows> rows{};
};

struct Caller {
  std::vector<Call> calls;
  troth::Options options{.batch = true};
  std::string id{};
  bool has_ended = false;
  std::exception_ptr error{};

  [[nodiscard]] std::string outcome() const {
    if (!error) return has_ended ? "committed" : "waiting";
    try {
      std::rethrow_exception(error);
    } catch (const troth::TimedOut&) {
      return "timed out";
    } catch (const troth::RolledBack& outcome) {
      return outcome.cause().resource + ": " + (outcome.cause().code.empty() ? "rows" : outcome.cause().code);
    } catch (const troth::InDoubt&) {
      return "in doubt";
    } catch (const troth::Heuristic&) {
      return "heuristic";
    } catch (const troth::IllegalState&) {
      return "illegal";
    }
  }
};

class BatchLog final : public troth::Listener {
 public:
  struct Attempt {
    std::string id;
    std::size_t size;
    troth::Outcome outcome;
  };

  void on_batch(const Batch& batch) noexcept override {
    const std::lock_guard lock{mutex_};
    attempts_.push_back({to_string(batch.transaction), batch.members.size(), batch.outcome});
  }
  [[nodiscard]] std::vector<Attempt> attempts() {
    const std::lock_guard lock{mutex_};
    return attempts_;
  }
  /// Since the last call.
  [[nodiscard]] Keys committed_sizes() {
    const std::lock_guard lock{mutex_};
    Keys sizes;
    for (const Attempt& attempt : std::exchange(attempts_, {})) {
      if (attempt.outcome == troth::Outcome::committed) sizes.push_back(static_cast<int>(attempt.size));
    }
    return sizes;
  }

 private:
  std::mutex mutex_;
  std::vector<Attempt> attempts_;
};

/// Callers that come to one batch in a known order. They are coroutines of one thread, and queue behind a
/// transaction that waits at a gate. Each uses all of the `resources`.
struct Crowd : EitherDatabase {
  Crowd() {
    options.listener = batches;
    options.batch_patience = 1h;
    db_b.sql("CREATE TABLE gate (id int)");
  }
  ~Crowd() {
    gatekeeper("ROLLBACK");
    loop.reset();
    close();
  }

  /// Takes question marks for either dialect.
  troth::Task<> make(troth::Scope& tx, const Call& call) {
    auto& resource = manager().get<troth::Resource>(call.resource);
    if (auto* messages = dynamic_cast<troth::Queue*>(&resource)) {
      const auto session = tx.on(*messages);
      co_await session.async_send("keys", call.text);
    } else if (auto* outbox = dynamic_cast<troth::Outbox*>(&resource)) {
      const auto session = tx.on(*outbox);
      co_await session.async_send("keys", call.text, "one key");
    } else {
      auto& database = dynamic_cast<troth::Database&>(resource);
      troth::Statement statement{""};
      for (int number = 0; const char c : call.text) {
        const bool is_numbered = c == '?' && database.dialect() == troth::Dialect::postgres;
        statement.sql += is_numbered ? '$' + std::to_string(++number) : std::string{c};
      }
      statement.parameters.assign(call.values.begin(), call.values.end());
      const auto session = tx.on(database);
      co_await session.async_defer(std::move(statement), call.rows);
    }
  }

  boost::asio::awaitable<void> play(Caller& caller) {
    const auto body = [&](troth::Scope& tx) -> boost::asio::awaitable<void> {
      caller.id = tx.id();
      for (const std::string& name : resources)
        static_cast<void>(tx.enlist(manager().get<troth::Resource>(name)));
      if (in_each_body) in_each_body(tx);
      for (const Call& call : caller.calls) co_await make(tx, call);
    };
    co_await troth::async_run(manager(), caller.options, body);
  }

  /// Returns when it waits.
  Caller& arrive(std::vector<Call> calls, std::optional<troth::Duration> timeout = std::nullopt) {
    Caller& caller = callers.emplace_back(Caller{std::move(calls)});
    caller.options.timeout = timeout;
    boost::asio::co_spawn(*loop, play(caller), [&caller](std::exception_ptr error) {
      caller.has_ended = true;
      caller.error = std::move(error);
    });
    loop->restart();
    loop->poll();
    return caller;
  }

  template <class Condition>
  bool runs_until(Condition condition, troth::Duration patience = 60s) {
    const troth::Deadline deadline = troth::after(patience);
    for (loop->restart(); !condition() && troth::Deadline::clock::now() < deadline; loop->restart())
      loop->run_one_for(5ms);
    return condition();
  }

  void close_gate() {
    host();
    callers.clear();
    gatekeeper("BEGIN; LOCK TABLE gate");
    const Caller& first = arrive({{"b", "DELETE FROM gate"}});
    REQUIRE(runs_until([&] { return first.has_ended || db_b.waiting_for("Lock") == 1; }));
    REQUIRE(first.outcome() == "waiting");
  }
  void open_gate() { gatekeeper("COMMIT"); }

  /// Of those behind the gate.
  Strings outcomes() {
    Strings all;
    for (std::size_t i = 1; i < callers.size(); ++i) all.push_back(callers[i].outcome());
    return all;
  }
  Strings final_outcomes() {
    CHECK(runs_until([&] { return std::ranges::all_of(callers, &Caller::has_ended); }));
    return outcomes();
  }
  Strings as_one_batch(const std::vector<std::vector<Call>>& members) {
    close_gate();
    for (const std::vector<Call>& calls : members) arrive(calls);
    open_gate();
    return final_outcomes();
  }

  std::shared_ptr<BatchLog> batches = std::make_shared<BatchLog>();
  Strings resources{"host", "b"};
  std::function<void(troth::Scope&)> in_each_body;
  Sql gatekeeper{db_b.url()};
  std::deque<Caller> callers;
  std::optional<boost::asio::io_context> loop{std::in_place};
};

/// Inserts a key on "b".
inline Call key(int number) { return {"b", "INSERT INTO keys VALUES (?)", {number}}; }

}  // namespace test
