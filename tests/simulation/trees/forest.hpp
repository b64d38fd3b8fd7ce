#pragma once

// A model of managers that call each other: four applications, each with a database and a journal. One may
// call any later one, so chains and diamonds arise. Some have two instances on a shared journal. The
// decisions are made by protocol::Commit, Recovery and Roster, the rules of vote.hpp, and service::Tally
// themselves.

#include "coordinator/protocol/commit.hpp"
#include "coordinator/protocol/recovery.hpp"
#include "coordinator/protocol/roster.hpp"
#include "coordinator/protocol/vote.hpp"
#include "resources/service/tally.hpp"
#include "tests/support/violation.hpp"

#include <array>
#include <random>

namespace simulation {

using namespace troth;
using protocol::Command;
using protocol::Reply;
using protocol::Verb;

/// One history, of which the seed picks everything.
class Forest {
 public:
  Forest(std::uint64_t seed, bool tracing) : random_(seed), tracing_(tracing) {}
  Forest(const Forest&) = delete;
  Forest& operator=(const Forest&) = delete;
  /// A request that is dropped tells its sender, who must not hear that any more.
  ~Forest() { *is_running_ = false; }

  /// Runs that many trees of transactions among faults, then stops the faults, and checks the end. Throws
  /// Violation.
  void run(std::size_t trees);

  [[nodiscard]] const std::vector<std::string>& trace() const { return trace_; }

 private:
  enum class State { working, prepared, committed, rolled_back };
  static constexpr std::size_t application_count = 4;
  /// In place of a callee's number.
  static constexpr std::size_t database = 0;

  /// One write that a body has asked for, of its own database or of a service.
  struct Errand {
    const Errand* parent = nullptr;  ///< The call in which it was asked for,
    std::string asker{};             ///< and the part that ran that. A repeated call may run in two.
    std::string doer{};              ///< The part whose receipt came back.
    bool is_undone = false;
    int commits = 0;

    [[nodiscard]] bool counts() const {
      return !is_undone && (parent == nullptr || (parent->counts() && parent->doer == asker));
    }
  };
  struct Tree {
    std::size_t number = 0;
    std::deque<Errand> errands{};
    std::optional<Outcome> told{};
    bool decided = false;
    bool meddled = false;
  };

  struct Process;
  /// One manager's transaction. Its branch on the database outlives its process.
  struct Local {
    Tree& tree;
    TransactionId id;
    Process& process;
    std::uint64_t life;
    std::optional<Xid> caller{};

    State state = State::working;
    std::vector<std::pair<std::uint64_t, Errand*>> writes{};  ///< Each with its call.
    std::map<std::size_t, service::Tally> tallies{};
    int open_calls = 0;
    bool is_aborted = false;
    bool is_past_commit_point = false;
    bool is_over = false;

    std::optional<protocol::Commit> commit{};
    std::vector<std::size_t> branches{};
    std::map<std::size_t, std::string> receipts{};
    std::size_t awaited = 0;
    std::optional<Decision> vote{};
    Ending word = Ending::unknown;
    bool decided = false;
    bool hands_over = false;
    std::function<void(bool)> on_vote{};
    std::function<void(Reply)> on_word{};
    std::function<void()> on_end{};
  };

  struct Application;
  /// All that a crash takes away.
  struct Process {
    Application* application = nullptr;
    std::uint64_t life = 0;
    protocol::Live live{};
    protocol::Recovery recovery{};
    protocol::Roster roster{};
    std::map<std::string, Local*> parts{};
    std::array<bool, application_count> in_pass{};
  };

  struct Application {
    std::size_t number = 0;
    std::deque<Process> processes{};
    std::map<RunId, Run> runs{};
    std::map<TransactionId, Decision> decisions{};
    std::vector<Decision> forgotten{};  ///< A crash may bring them back.
    std::set<std::uint64_t> prepared{};
  };

  struct Event {
    std::function<void()> happen;
    Process* process;  ///< It happens only in this life of that process. Null for a message on its way.
    std::uint64_t life = 0;
    bool is_slow = false;
  };

  struct Answer {
    std::optional<calls::Account> receipt{};
    bool is_yes = false;
    Ending ending = Ending::unknown;
    Scan scan{};
  };
  /// Gets nothing if no answer came.
  using Respond = std::function<void(std::optional<Answer>)>;
  using Serve = std::function<void(Process&, const Respond&)>;
  struct Pass;

  // forest.cpp
  bool chance(unsigned one_in) { return random_() % one_in == 0; }
  bool fault(unsigned one_in) { return faulty_ && chance(one_in * calm_); }
  Process& any_process_of(std::size_t application);
  void later(Process& process, std::function<void()> happen, bool is_slow = false);
  /// A request may be lost, late or repeated, and so may its answer. It goes to the owner of `part`, mostly.
  void send(Process& from, std::size_t callee, const std::string& part, const Serve& serve,
            const Respond& respond);
  void step();
  void strike();
  void restart(Process& process);
  void resolve(Application& application);
  void settle_down();
  /// Durably, or with an unknown result.
  Reply write(Application& application, const Decision& decision, const Decision* expected);
  void forget(Application& application, const TransactionId& id);
  void end_branch(Local& local, State state);
  void check_the_end() const;
  [[noreturn]] static void violation(const Tree& tree, const std::string& what);
  [[nodiscard]] static std::string name_of(std::size_t resource);
  [[nodiscard]] static std::string identity_of(const Application& application, std::size_t resource);
  [[nodiscard]] static Xid xid_of(const Local& local, std::size_t callee);
  void say(const Local& local, std::string_view what, std::string_view more = {});

  // calls.cpp
  Local& begin(Process& process, Tree& tree);
  void begin_tree();
  void make_calls(Local& local, const Errand* within, std::size_t count, const std::function<void()>& done);
  void return_to_savepoint(Local& local, std::size_t callee, const std::function<void()>& done);
  void take_call(Process& process, Tree& tree, const calls::Invitation& call, Errand* errand,
                 const Respond& respond);
  void abort(Local& local);
  void take_prepare(Process& process, const Xid& xid, const std::string& part,
                    const std::set<std::uint64_t>& calls, const Respond& respond);
  void take_word(Process& process, const Xid& xid, const std::string& part, Ending word,
                 const Respond& respond);
  void answer_from_journal(Process& process, const Xid& xid, const std::string& part, Ending word,
                           const Respond& respond);
  void take_list(Process& process, const std::vector<RunId>& dead_runs, const Respond& respond);

  // commit.cpp
  void start_commit(Local& local);
  void issue(Local& local, const std::vector<Command>& commands);
  void end(Local& local);
  void tell_journal(Local& local, Verb verb, const std::function<void(Reply)>& answer);
  void tell_database(Local& local, Verb verb, const std::function<void(Reply)>& answer);
  void tell_service(Local& local, std::size_t callee, Verb verb, const std::function<void(Reply)>& answer);
  [[nodiscard]] static Decision decision_of(const Local& local, Ending intent);

  // recovery.cpp
  void begin_pass(Process& process, std::size_t resource);
  void plan(const std::shared_ptr<Pass>& pass);
  void take_step(const std::shared_ptr<Pass>& pass, std::size_t index);
  void end_pass(Pass& pass);
  void keep_heuristic(Pass& pass, const protocol::Step& step, Ending ending);
  void acknowledge(Process& process, std::size_t callee, const Xid& xid);

  std::mt19937_64 random_;
  bool tracing_;
  std::vector<std::string> trace_;
  bool faulty_ = true;
  unsigned calm_ = 1;
  std::shared_ptr<bool> is_running_ = std::make_shared<bool>(true);

  std::vector<Event> events_;
  std::array<Application, application_count> applications_;
  std::deque<Tree> trees_;
  std::deque<Local> locals_;  // By sequence number, which goes on across runs and applications.
  std::uint64_t run_count_ = 0;
};

}  // namespace simulation
