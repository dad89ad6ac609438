"""`find_talkers` beside the other libraries, judged by SDR, STOI and Whisper."""
