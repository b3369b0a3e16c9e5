-- Each feed's last day and its habit, as JSON.
CREATE TABLE feeds (name TEXT PRIMARY KEY, history TEXT NOT NULL);
