#include <troth/journal.hpp>

#include "journal/records.hpp"
#include "storage/codec.hpp"
#include "storage/store.hpp"

#include <troth/errands.hpp>
#include <troth/semaphore.hpp>

#include <array>
#include <atomic>

namespace troth {
namespace {

using storage::Encoder;

constexpr int format_version = 1;
constexpr int version_with_votes = 2;
constexpr std::size_t replacements_at_once = 64;
constexpr std::string_view identity_key = "i";
constexpr std::string_view run_prefix = "r";
constexpr std::string_view decision_prefix = "d";
constexpr std::string_view history_prefix = "h";
constexpr std::string_view note_prefix = "n";

std::string key_of(RunId run) { return Encoder{run_prefix}.choice(run).take(); }

std::string key_of(const TransactionId& id, std::string_view prefix = decision_prefix) {
  return Encoder{prefix}.choice(id.run).number(id.sequence).take();
}

std::string key_of(const Note& note) {
  return Encoder{key_of(note.transaction, note_prefix)}.text(note.resource).number(note.number).take();
}

/// One process at a time holds the folder's lock, so every other run that began in this folder is dead.
class RocksJournal final : public Journal {
 public:
  RocksJournal(const std::filesystem::path& path, Access access)
      : store_(std::make_unique<storage::Store>(
            path, storage::Format{"journal", format_version, version_with_votes}, access)),
        home_(store_->folder().fingerprint()) {
    store_->scan(history_prefix, [&](std::string_view key, std::string_view /*value*/) {
      last_intervention_ = storage::Decoder{key.substr(history_prefix.size())}.number();
      return true;
    });
  }

  ~RocksJournal() override {
    if (store_->is_inherited()) leave_alone(std::move(store_));
  }

  [[nodiscard]] std::optional<std::filesystem::path> folder() const override {
    return store_->folder().path();
  }

  [[nodiscard]] bool read_only() const noexcept override { return store_->read_only(); }
  void check_writable() const override { store_->check_writable(); }

  Task<> record(const Run& run) override { return put_run(run, home_); }
  Task<> disown(const Run& run) override { return put_run(run, ""); }
  Task<> record(const Decision& decision) override {
    return put(key_of(decision.transaction), journal::encode(decision));
  }

  Task<> record(const Intervention& intervention) override {
    return put(Encoder{history_prefix}.number(++last_intervention_).take(), journal::encode(intervention));
  }

  Task<std::string> identity() override {
    store_->refuse_if_inherited();
    return errands_.run(find_identity());
  }

  Task<std::optional<Decision>> replace(const Decision& expected, const Decision& decision) override {
    store_->refuse_if_inherited();
    return errands_.run(exchange(journal::encode(expected), decision));
  }

  void forget(RunId run) override { store_->write_lazily({key_of(run)}); }
  void forget(const TransactionId& transaction) override { store_->write_lazily({key_of(transaction)}); }

  Task<std::vector<Run>> runs() override {
    co_await store_->flush();
    std::vector<Run> runs;
    store_->scan(run_prefix, [&](std::string_view /*key*/, std::string_view value) {
      storage::Decoder in{value};
      const bool began_here = in.text() == home_;
      runs.push_back(journal::decode_run(in.text()));
      runs.back().state = began_here ? RunState::dead : RunState::inherited;
      return true;
    });
    co_return runs;
  }

  Task<std::vector<Decision>> decisions() override {
    return read_all(std::string{decision_prefix}, journal::decode_decision);
  }
  Task<std::vector<Intervention>> interventions() override {
    return read_all(std::string{history_prefix}, journal::decode_intervention);
  }

  Task<> add_note(const Note& note) override { return put(key_of(note), journal::encode(note)); }

  Task<> amend_note(const Note& note) override {
    store_->refuse_if_inherited();
    return errands_.run(rewrite(note));
  }

  Task<> remove_notes(const std::vector<Note>& notes) override {
    store_->refuse_if_inherited();
    storage::Batch batch;
    for (const Note& note : notes) batch.push_back({key_of(note)});
    return errands_.run(remove(std::move(batch)));
  }

  Task<std::vector<Note>> notes(const std::optional<TransactionId>& transaction) override {
    return read_all(transaction ? key_of(*transaction, note_prefix) : std::string{note_prefix},
                    journal::decode_note);
  }

 private:
  struct Turn {
    Semaphore semaphore{1};
  };

  Task<std::string> find_identity() {
    const Semaphore::Permit turn = co_await amending_.acquire();
    co_await store_->flush();
    if (std::optional<std::string> known = store_->get(identity_key)) co_return std::move(*known);
    store_->check_writable();
    store_->folder().upgrade();
    std::string made = to_string(detail::random_run_id());
    co_await put(std::string{identity_key}, made);
    co_return made;
  }

  /// Those of different transactions nearly always have different turns, and so share a sync.
  Task<std::optional<Decision>> exchange(std::string expected, Decision decision) {
    const Semaphore::Permit turn =
        co_await replacing_.at(decision.transaction.sequence % replacements_at_once).semaphore.acquire();
    const std::optional<std::string> found = store_->get(key_of(decision.transaction));
    if (!found) co_return std::nullopt;
    if (*found != expected) co_return journal::decode_decision(*found);
    co_await record(decision);
    co_return decision;
  }

  template <class Record>
  Task<std::vector<Record>> read_all(std::string prefix, Record (*decode)(std::string_view)) {
    co_await store_->flush();
    std::vector<Record> records;
    store_->scan(prefix, [&](std::string_view /*key*/, std::string_view value) {
      records.push_back(decode(value));
      return true;
    });
    co_return records;
  }

  Task<> put_run(const Run& run, std::string_view home) {
    return put(key_of(run.id), Encoder{}.text(home).text(journal::encode(run)).take());
  }

  Task<> rewrite(Note note) {
    const Semaphore::Permit turn = co_await amending_.acquire();
    co_await store_->flush();
    if (store_->get(key_of(note))) co_await add_note(note);
  }

  Task<> remove(storage::Batch batch) {
    Semaphore::Permit turn = co_await amending_.acquire();
    const storage::Store::Ticket ticket = store_->submit(std::move(batch));
    turn.reset();
    co_await store_->durable(ticket);
  }

  Task<> put(std::string key, std::string value) {
    storage::Batch batch;
    batch.push_back({std::move(key), std::move(value)});
    return store_->write(std::move(batch));
  }

  std::unique_ptr<storage::Store> store_;
  std::string home_;
  std::atomic<std::uint64_t> last_intervention_ = 0;
  Semaphore amending_{1};  // So that no removal comes between the read and the write of an amendment.
  std::array<Turn, replacements_at_once> replacing_;
  Errands errands_;
};

}  // namespace

std::unique_ptr<Journal> rocksdb_journal(const std::filesystem::path& path, Access access) {
  return std::make_unique<RocksJournal>(path, access);
}

}  // namespace troth
