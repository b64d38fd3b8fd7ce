#pragma once

// A model of all that the protocol talks to: two databases, a queue for each instance, a journal, and the
// messages on their way. Odd seeds have one instance and a local journal. Even ones have three instances, and
// a shared journal on the first database. The decisions are made by protocol::Commit and protocol::Recovery
// themselves.

#include "coordinator/protocol/commit.hpp"
#include "coordinator/protocol/recovery.hpp"
#include "tests/support/violation.hpp"

#include <array>
#include <deque>
#include <functional>
#include <memory>
#include <random>

namespace simulation {

using namespace troth;
using protocol::Command;
using protocol::Reply;
using protocol::Verb;

inline constexpr std::size_t server_count = 3;
inline constexpr std::size_t queue_server = 2;
inline const std::array<std::string, server_count> server_names{"a", "b", "q"};

/// What really became of one transaction, whatever anyone believes.
struct Truth {
  enum class State { absent, working, prepared, committed, rolled_back };
  struct Branch {
    State state = State::absent;
    bool wrote = false;
  };

  TransactionId id;
  std::size_t instance = 0;
  std::array<Branch, server_count> branches{};
  std::optional<Outcome> told{};
  bool decided = false;   ///< Its decision has been durable.
  bool meddled = false;   ///< An operator finished a branch by hand.
  bool stranger = false;  ///< It is another journal's.

  /// Whether an operator has kept every database from committing it.
  [[nodiscard]] bool is_on_no_database() const;
};

/// One history, of which the seed picks everything.
class World {
 public:
  World(std::uint64_t seed, bool tracing) : random_(seed), tracing_(tracing), is_shared_(seed % 2 == 0) {}

  /// Runs that many transactions among faults, then stops the faults, and checks the end. Throws Violation.
  void run(std::size_t transactions);

  [[nodiscard]] const std::vector<std::string>& trace() const { return trace_; }

 private:
  using State = Truth::State;

  /// Something that will happen. Any one may be the next, so each can be arbitrarily late.
  struct Event {
    std::function<void()> happen;
    std::size_t instance = 0;
    std::size_t server = server_count;  ///< Set for a request, which outlives its sender.
    bool is_stray = false;
  };

  struct Transaction {
    Truth& truth;
    std::vector<std::size_t> servers;
    protocol::Commit commit;
    std::array<bool, server_count> prepared{};
    bool decided = false;
    bool hands_over = false;
    std::optional<std::size_t> carrier{};
    std::size_t awaited = 0;
  };
  struct Pass;

  /// All that a crash takes away.
  struct Process {
    std::size_t instance = 0;
    std::uint64_t life = 0;
    protocol::Live live{};
    protocol::Recovery recovery{};
    std::array<bool, server_count> in_pass{};
    std::set<TransactionId> doubts{};  ///< Their decision may still be on its way to the shared journal.
    bool is_paused = false;
    std::array<bool, server_count> is_cut_off{};
  };

  struct Journal {
    std::map<RunId, Run> runs;
    std::map<TransactionId, Decision> decisions;
    std::vector<Decision> forgotten;  ///< Not synced yet, so a crash may bring them back.
    std::vector<Decision> in_limbo;   ///< Their sync failed. The next opening settles them.
    std::vector<Decision> syncing;
    bool failed = false;
    // Only a shared one has these.
    std::set<TransactionId> committing;  ///< Past the gate, and not yet visible.
    std::set<TransactionId> barred;
  };

  // world.cpp
  bool chance(unsigned one_in) { return random_() % one_in == 0; }
  bool fault(unsigned one_in) { return faulty_ && chance(one_in * calm_); }
  void later(std::function<void()> happen) { events_.push_back({std::move(happen), process_->instance}); }
  void turn_to_any() { process_ = &processes_[random_() % processes_.size()]; }
  void settle_down();
  void step();
  void strike();
  void restart();
  void begin_run();
  void reopen_journal();
  void crash_server(std::size_t server);
  void meddle();
  void ask(std::size_t server, std::function<Reply()> serve, std::function<void(Reply)> answer);
  using Answer = std::function<void(Reply)>;
  /// For a server that takes a while. It calls the function that it is given when it is done.
  void send(std::size_t server, std::function<void(Answer)> serve, Answer answer);
  void record(const Decision& decision, std::function<void(Reply)> answer);
  void forget(const TransactionId& id);
  void set_state(Truth& truth, std::size_t server, State state);
  Reply finish_branch(Truth& truth, std::size_t server, Ending intent);
  void check_the_end() const;
  [[noreturn]] static void violation(const Truth& truth, const std::string& what);

  template <class... Parts>
  void say(const Parts&... parts) {
    if (tracing_) trace_.push_back((std::string{} + ... + text_of(parts)));
  }
  static std::string text_of(std::string_view text) { return std::string{text}; }
  static std::string text_of(const Truth& truth) { return "#" + std::to_string(truth.id.sequence); }

  [[nodiscard]] static std::string identity_of(std::size_t server, std::size_t instance) {
    return server_names[server] + (server == queue_server ? std::to_string(instance) : "");
  }

  // sharing.cpp
  [[nodiscard]] bool is_fenced(RunId run) const;
  [[nodiscard]] bool reaches_journal() const;
  void disturb();
  void fence(RunId run);
  void keep_watch();
  void record_shared(const Decision& decision, bool is_carried, const Answer& answer);
  std::optional<Reply> settle(const TransactionId& id);

  // client.cpp
  void begin_transaction();
  void issue(const std::shared_ptr<Transaction>& transaction, const std::vector<Command>& commands);
  void carry_out(const std::shared_ptr<Transaction>& transaction, Command command);
  Reply serve(Truth& truth, std::size_t server, Verb verb);
  static Decision decision_of(const Transaction& transaction, bool commits);

  // recovery.cpp
  void begin_pass(std::size_t server);
  void scan(const std::shared_ptr<Pass>& pass);
  void read_decisions(const std::shared_ptr<Pass>& pass);
  void plan(const std::shared_ptr<Pass>& pass);
  void end_pass(Pass& pass);

  std::mt19937_64 random_;
  bool tracing_;
  bool is_shared_;
  std::vector<std::string> trace_;
  bool faulty_ = true;
  unsigned calm_ = 1;

  std::vector<Event> events_;
  std::deque<Truth> truths_;  // By sequence number, which goes on across runs.
  std::array<bool, server_count> is_up_{true, true, true};
  std::array<std::set<std::uint64_t>, server_count> prepared_;
  Journal journal_;
  std::vector<Process> processes_;
  Process* process_ = nullptr;  // The one that acts.
  std::uint64_t run_count_ = 0;
};

}  // namespace simulation
