#include <troth/postgres_journal.hpp>

#include "journal/postgres/decisions.hpp"
#include "journal/postgres/notes.hpp"
#include "journal/postgres/tables.hpp"
#include "journal/records.hpp"

#include <map>

namespace troth::journal {
namespace {

constexpr Duration closing_time{2000};

/// `standbys` is empty if the role may not count them.
Check judge_replication(const std::string& synchronous_names, const std::string& standbys) {
  if (!synchronous_names.empty()) return {Check::Level::ok, "its commits wait for a synchronous standby"};
  const std::string fix = "name a standby in synchronous_standby_names, and fail over only to that";
  if (standbys.empty())
    return {Check::Level::note, "it has no synchronous standby. A failover, or a restore, can lose decisions",
            fix};
  if (standbys == "0")
    return {Check::Level::note,
            "it has no standby. A failover to an asynchronous one, or a restore, can lose decisions", fix};
  return {Check::Level::note,
          "warning: its replication is asynchronous, so a failover can lose decisions, and split "
          "transactions that were reported as committed",
          fix};
}

class PostgresJournal final : public SharedJournal {
 public:
  PostgresJournal(const std::string& url, PostgresJournalOptions options)
      : url_("the url of the journal ", url), options_(std::move(options)) {}

  ~PostgresJournal() override {
    if (!link_) return;
    try {
      link_->close_at(after(closing_time));
      if (link_->known_place() != nullptr) block_on(remove_forgotten(after(closing_time)));
    } catch (...) {
      // Another instance finds that they are finished.
    }
    link_->close();
  }

  void join(JournalContext context) override {
    link_.emplace(std::move(context), url_, options_.access, options_.credentials);
    runs_.emplace(*link_, options_.lease);
    decisions_.emplace(*link_, *runs_);
    notes_.emplace(*link_);
  }

  [[nodiscard]] bool read_only() const noexcept override { return options_.access == Access::read_only; }
  void check_writable() const override { writable(runs_).check_lease(); }

  Task<> record(const Run& run) override { return writable(runs_).record(run); }
  Task<> record(const Decision& decision) override { return decisions_->record(decision); }
  Task<> amend(const Decision& decision) override { return writable(decisions_).amend(decision); }
  Task<> announce(const Decision& decision) override { return writable(decisions_).announce(decision); }
  Task<std::string> identity() override { return find_identity(writable(link_)); }
  Task<std::optional<Decision>> replace(const Decision& expected, const Decision& decision) override {
    return writable(decisions_).replace(expected, decision);
  }
  Task<> record(const Intervention& intervention) override {
    const Place* place = co_await writable(link_).place();
    Statement insertion{"INSERT INTO troth_history (journal, record) VALUES ($1, $2)", place->journal,
                        as_bytes(encode(intervention))};
    co_await link_->transact(std::move(insertion), Commit::synchronous);
  }

  [[nodiscard]] bool can_record_in(const Branch& branch) const override {
    const auto* candidate = dynamic_cast<const postgres::PostgresBranch*>(&branch);
    if (candidate == nullptr || branch.resource().name() != options_.resource) return false;
    // Its snapshot could not see gates that are yet to be made.
    if (!runs_->is_registered(branch.context().xid.transaction.run)) return false;
    const postgres::Identity* identity = candidate->unrestricted_server();
    const Place* place = link_->known_place();
    return identity != nullptr && place != nullptr && identity->server == place->server;
  }
  Task<> record_in(Branch& branch, const Decision& decision) override {
    return decisions_->record_in(static_cast<postgres::PostgresBranch&>(branch), decision);
  }

  void forget(RunId run) override {
    const std::lock_guard lock{mutex_};
    if (!read_only()) forgotten_.runs.insert(run);
  }
  void forget(const TransactionId& transaction) override {
    const std::lock_guard lock{mutex_};
    if (!read_only()) forgotten_.decisions[transaction.run].push_back(transaction.sequence);
  }
  Task<> flush() override { return link_->errands().run(remove_forgotten(no_deadline)); }

  Task<std::vector<Intervention>> interventions() override {
    const Place* place = co_await link_->place();
    Statement question{"SELECT encode(record, 'hex') FROM troth_history WHERE journal = $1 ORDER BY number",
                       place->journal};
    const Link::Result result = co_await link_->transact(std::move(question), Commit::read_only);
    co_return records_in(result.replies[0], decode_intervention);
  }
  Task<std::vector<Run>> runs() override {
    co_await flush();
    co_return co_await runs_->list(reading());
  }
  Task<std::vector<Decision>> decisions() override {
    co_await flush();
    co_return co_await decisions_->list(reading());
  }

  Task<> add_note(const Note& note) override { return writable(notes_).add(note); }
  Task<> amend_note(const Note& note) override { return writable(notes_).amend(note); }
  Task<> remove_notes(const std::vector<Note>& notes) override { return writable(notes_).remove(notes); }
  Task<std::vector<Note>> notes(const std::optional<TransactionId>& transaction) override {
    return notes_->list(transaction, reading());
  }

  Task<> renew_lease() override { return runs_->renew_lease(); }
  Task<std::vector<RunId>> fence_lapsed_runs(Duration grace) override {
    return writable(runs_).fence_lapsed(grace);
  }

  Task<std::vector<Check>> examine() override {
    std::vector<Statement> questions;
    questions.emplace_back("SET LOCAL synchronous_commit = on");  // As for its durable writes.
    questions.emplace_back(
        "SELECT current_setting('synchronous_standby_names'),"
        " pg_catalog.to_regclass('troth_journal_version') IS NOT NULL, " +
        postgres::Rights::columns());
    const Link::Result facts = co_await link_->transact(std::move(questions), Commit::read_only);
    const postgres::Rights rights{facts.replies[1], 2};
    if (const std::optional<Check> obstacle = rights.journal_obstacle())
      co_return std::vector<Check>(1, *obstacle);
    std::string standbys;
    if (rights.allow(postgres::Need::advice)) standbys = co_await count_standbys();

    std::vector<Check> checks(1);
    checks[0] = {Check::Level::note, "it has no tables yet. The application creates them",
                 "if it may not, `troth schema` prints the SQL"};
    if (facts.replies[1].text(1) == "t") checks[0] = co_await examine_tables();
    checks.push_back(judge_replication(facts.replies[1].text(0), standbys));
    if (facts.is_pooled)
      checks.push_back({Check::Level::note,
                        "it is behind a pooler, so a killed instance is noticed only when its lease ends",
                        ""});
    co_return checks;
  }

 private:
  struct Forgotten {
    std::map<RunId, std::vector<std::uint64_t>> decisions;
    std::set<RunId> runs;
  };

  template <class Part>
  auto writable(Part& part) const -> decltype(*part) {
    if (read_only()) throw IllegalState{link_->title() + " is open read-only"};
    return *part;
  }

  /// What recovery acts on must not be lost by a failover.
  [[nodiscard]] Commit reading() const { return read_only() ? Commit::read_only : Commit::synchronous; }

  Task<std::string> count_standbys() {
    Statement question{"SELECT count(*) FROM pg_catalog.pg_stat_replication"};
    const Link::Result result = co_await link_->transact(std::move(question), Commit::read_only);
    co_return result.replies[0].text();
  }

  Task<Check> examine_tables() {
    try {
      const Place* place = co_await link_->place();
      co_return Check{Check::Level::ok, "it answers, and its tables are in schema " + place->schema};
    } catch (const NotStarted&) {
      co_return Check{Check::Level::note,
                      "its tables hold nothing of " + quote(link_->context().application) + " yet"};
    }
  }

  /// If this fails, recovery finds them, and forgets them again.
  Task<> remove_forgotten(Deadline deadline) {
    // So that a read does not see what an earlier call is still removing.
    const Semaphore::Permit turn = co_await flushing_.acquire(deadline);
    if (!turn) co_return;
    std::unique_lock lock{mutex_};
    const Forgotten forgotten = std::exchange(forgotten_, {});
    lock.unlock();
    if (forgotten.decisions.empty() && forgotten.runs.empty()) co_return;
    const Place* place = co_await link_->place();
    std::vector<Statement> removals;
    for (const auto& [run, sequences] : forgotten.decisions)
      removals.push_back(decisions_->removal_of(run, sequences, *place));
    for (const RunId run : forgotten.runs) removals.push_back(runs_->removal_of(run, *place));
    co_await link_->transact(std::move(removals), Commit::lazy);
  }

  postgres::Url url_;
  PostgresJournalOptions options_;
  std::optional<Link> link_;
  std::optional<Runs> runs_;
  std::optional<Decisions> decisions_;
  std::optional<Notes> notes_;

  Semaphore flushing_{1};
  std::mutex mutex_;
  Forgotten forgotten_;
};

}  // namespace
}  // namespace troth::journal

std::unique_ptr<troth::SharedJournal> troth::postgres_journal(const std::string& url,
                                                              const PostgresJournalOptions& options) {
  if (options.lease < PostgresJournalOptions::shortest_lease ||
      options.lease > PostgresJournalOptions::longest_lease) {
    throw ConfigError{"the journal's lease must be from 1 s to 24 h"};
  }
  return std::make_unique<journal::PostgresJournal>(url, options);
}
